"""Each service by itself, in this process, with the test in the place of the others."""

import os
import threading
from collections import defaultdict
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daemon_rig import PATIENCE_S, Rig, own_runtime_dir, wait_until
from fpws_rt.acquisition.rejections import PERSISTENT_FRAMES
from fpws_rt.bench import load_bench
from fpws_rt.records import Plan, Shot
from fpws_services.daemon.background import BackgroundWriter
from fpws_services.daemon.board import Board, memory_file
from fpws_services.daemon.camera import CameraService
from fpws_services.daemon.estimator import EstimatorService
from fpws_services.daemon.messages import (
    Captured,
    Directive,
    Exposed,
    Flush,
    Launch,
    Order,
    Settled,
)
from fpws_services.daemon.mirror import MirrorService
from fpws_services.daemon.pacing import CLOCKED_S, MOST_PLANS, MOST_SHAPES, Pacer
from fpws_services.daemon.post import Post
from fpws_services.daemon.service import plain_devices
from fpws_services.storage import BlockEntry, Recording, RecordingWriter, RunFolder, StorageError
from fpws_services.transport.wire import WireError

FLAT = np.zeros(144)
PATIENT = {"timeout_s": PATIENCE_S}


class Outbox:
    def __init__(self):
        self.sent = defaultdict(list)

    def send(self, name, message):
        self.sent[name].append(message)


@pytest.fixture
def serve(tmp_path):
    """Gives a simulator, and then a started service of each kind. They share a board."""
    with ExitStack() as stack:

        def start(*kinds, budget_s=None, camera=(), mirror=()):
            tables = {"camera": PATIENT | dict(camera), "mirror": PATIENT | dict(mirror)}
            rig = stack.enter_context(Rig(tmp_path, **tables))
            bench, board = load_bench(rig.bench_file), stack.enter_context(memory_file()).fileno()
            folder = stack.enter_context(RunFolder.create(tmp_path / "run", bench, "pairwise"))
            devices, run_dir = plain_devices(bench), os.fsencode(folder.path)
            launch = Launch(
                run_dir, "", board, Directive(1, "run"), "pairwise", devices, budget_s, 2**30, 256
            )
            services = [kind(launch, Outbox()) for kind in kinds]
            for service in services:
                service.start()
                stack.callback(service.end)
            return rig, *services

        yield start


def order(*commands, epoch=1, sequence=1, safe=FLAT):
    plan = Plan(FLAT, tuple(Shot(command, 0, 0.01) for command in commands), "digging")
    return Order(epoch, sequence, plan, safe)


def shoot(camera, sequence, seconds=0.01, last=False, command=FLAT):
    """What the estimator gets for one shot."""
    camera.board.settled = sequence
    camera.handle(Settled(1, sequence, Shot(command, 0, seconds), FLAT, last))
    return camera.post.sent["estimator"][-1]


def test_no_command_breaks_a_limit_whatever_its_source(serve):
    rig, mirror = serve(MirrorService, mirror={"stroke_m": 50e-9, "neighbour_limit_m": 20e-9})

    @settings(max_examples=30)
    @given(st.sampled_from(["probe", "pause", "refuge"]), st.integers(-9, 300), st.integers(0, 99))
    def obeys(source, decades, seed):
        command = np.random.default_rng(seed).uniform(-1, 1, 144) * 10.0**decades
        epoch, before = mirror.directive.epoch + 1, rig.server.devices.commands_asked
        if source == "pause":
            mirror.direct(Directive(epoch, "pause", command))
        elif source == "probe":
            mirror.handle(order(command, epoch=epoch))
        else:
            mirror.handle(order(FLAT, epoch=epoch, safe=command))
            mirror.work()
            before += 1
            mirror.end()
            mirror.start()
        mirror.work()
        surface = np.reshape(rig.levels(), (12, 12))
        assert rig.server.devices.commands_asked == before + 1 and not rig.sim.refused_commands
        assert 0 < abs(surface).max() <= 50e-9
        assert max(abs(np.diff(surface, axis=axis)).max() for axis in (0, 1)) <= 20e-9
        if source == "probe":  # the estimator is told what was applied
            applied = mirror.post.sent["camera"][-1].shot.command
            assert np.allclose(applied, surface.ravel(), rtol=1e-12, atol=0)

    obeys()
    for bad, reason in ((FLAT + np.nan, "not finite"), (FLAT[1:], "144 floats")):
        with pytest.raises(WireError, match=reason):
            mirror.handle(order(bad, epoch=mirror.directive.epoch))


def test_the_mirror_moves_on_only_when_its_own_frame_is_in(serve):
    rig, mirror = serve(MirrorService)
    mirror.handle(order(FLAT + 1e-9, FLAT + 2e-9, FLAT + 3e-9, sequence=5))
    for sequence, height_m in ((4, 1e-9), (6, 1e-9), (5, 2e-9), (5, 2e-9)):
        mirror.work()
        mirror.handle(Exposed(sequence, 0.0))
        assert set(rig.levels()) == {height_m}

    mirror.direct(Directive(2, "pause", FLAT))
    mirror.handle(order(FLAT + 4e-9, epoch=1, sequence=8))  # it was on its way
    mirror.handle(Exposed(6, 0.0))
    mirror.work()
    assert not np.any(rig.levels())
    assert [settled.sequence for settled in mirror.post.sent["camera"]] == [5, 6]


def test_a_command_that_was_not_acknowledged_gets_no_frame(serve):
    rig, mirror = serve(MirrorService)
    rig.server.inject("refused")
    mirror.handle(order(FLAT + 1e-9))
    mirror.work()
    assert "amplifier" in mirror.fault and mirror.report()["applied"] is None
    assert not mirror.post.sent["camera"] and not mirror.board.settled


def test_a_frame_is_used_only_if_the_mirror_held_still_for_it(serve):
    rig, camera = serve(CameraService)
    camera.handle(Settled(1, 1, Shot(FLAT, 0, 0.01), FLAT, False))  # the mirror has moved since
    assert rig.server.devices.frames_asked == 0
    assert shoot(camera, 2).frame is not None
    rig.server.devices.on_exposure = lambda _: setattr(camera.board, "settled", 0)
    assert shoot(camera, 3).frame is None
    assert "may have moved" in camera.post.sent["recorder"][-1].frame.rejected


def test_the_budget_pays_for_stale_frames_and_is_never_passed(serve):
    rig, camera = serve(CameraService, budget_s=0.06, camera={"free_running": True})
    commands = [FLAT, FLAT, FLAT + 1e-9, FLAT]  # an unchanged shot has no stale frame
    shots = [shoot(camera, 1 + n, command=command) for n, command in enumerate(commands)]
    assert [shot.frame is not None for shot in shots] == [True, True, True, False]
    assert camera.board.stale == 2
    assert camera.board.spent_s == pytest.approx(rig.sim.report()["exposure_s"]) == 0.05


def test_a_summed_shot_is_recorded_as_it_was_used_and_ends_when_the_mirror_moves(serve):
    rig, camera = serve(CameraService, camera={"exposure_range_s": [0.001, 0.5]})
    live = shoot(camera, 1, 2.0).frame
    with closing(RecordingWriter(camera.folder)) as writer:
        writer.write([camera.post.sent["recorder"][-1].frame])
    with Recording(camera.folder) as recording:
        replayed = recording.calibrated(recording.frame(1))
    assert (live.reads, live.exposure_s) == (replayed.reads, replayed.exposure_s) == (4, 2.0)
    assert np.array_equal(live.electrons, replayed.electrons, equal_nan=True)

    rig.server.devices.on_exposure = lambda _: setattr(camera.board, "settled", 0)
    assert shoot(camera, 2, 100.0).frame is None
    assert camera.board.spent_s == rig.sim.report()["exposure_s"] == 2.5


def test_a_hole_that_a_bump_saturates_is_seen_with_shorter_exposures(serve):
    rig, camera = serve(CameraService)
    assert shoot(camera, 1, 1.0).frame.exposure_s == 1.0
    rig.sim.bump(100e-9)
    frames = [shoot(camera, 2 + n, 60.0, last=n == 5).frame for n in range(6)]
    assert frames[0] is frames[1] is None and frames[-1].exposure_s < 60.0
    assert not camera.fault
    assert shoot(camera, 8, 0.05).frame.exposure_s == 0.05


def test_a_dead_cameras_last_frame_holds_the_loop_until_a_new_one_comes(serve):
    rig, camera = serve(CameraService)
    shoot(camera, 1)
    rig.server.inject("frozen")
    assert all(shoot(camera, 2 + n).frame is None for n in range(PERSISTENT_FRAMES))
    assert "repeats" in camera.post.sent["supervisor"][-1].fault
    camera.direct(Directive(2, "hold"))
    wait_until(lambda: camera.work() and rig.server.devices.frames_asked > 1 + PERSISTENT_FRAMES)
    assert "repeats" in camera.fault
    rig.server.clear()
    wait_until(lambda: camera.work() and not camera.fault)


def test_resume_accepts_a_dimmer_star_but_never_a_closed_shutter(serve):
    rig, camera = serve(CameraService)
    shoot(camera, 1, 1.0)
    ledger = camera.board.ledger(None, 0)
    camera.board.star_e_per_s[0] = 0.0
    camera.board.restore(ledger)  # as --resume does
    for epoch, flux_scale, accepted in ((2, 0.0, False), (3, 0.02, True)):
        rig.sim.truth = rig.sim.truth.model_copy(update={"flux_scale": flux_scale})
        assert shoot(camera, 2 * epoch, 1.0).frame is None
        camera.direct(Directive(epoch, "run", retries=epoch))
        assert (shoot(camera, 2 * epoch + 1, 1.0).frame is not None) == accepted


def test_a_camera_that_freezes_on_a_stale_frame_does_not_pass_it_off_as_fresh(serve):
    rig, camera = serve(CameraService, camera={"free_running": True})
    shoot(camera, 1)
    rig.server.inject("frozen", after_frames=3)
    assert shoot(camera, 2, command=FLAT + 1e-9).frame is None


def test_the_estimator_takes_each_frame_once_and_counts_those_that_never_came(serve):
    _, camera, estimator = serve(CameraService, EstimatorService)
    shots = [shoot(camera, sequence, last=sequence == 4) for sequence in range(1, 7)]
    for number in (1, 2, 2, 4, 1, 5, 6):
        estimator.handle(shots[number - 1])
    estimator.work()
    estimator.work()
    estimator.handle(Flush(6))
    estimator.work()
    blocks = [entry for entry in estimator.post.sent["recorder"] if isinstance(entry, BlockEntry)]
    assert [block.sequences for block in blocks] == [(1, 2, 4), (5, 6)]
    assert estimator.board.skipped == 1
    with pytest.raises(WireError, match="not of this bench"):
        estimator.handle(Captured(7, replace(shots[0].frame, band=1), FLAT, True, 7))


def test_plans_run_ahead_only_of_a_real_clock_and_only_so_far():
    board = Board()
    pacer = Pacer(board, stale_frames=0, queue_frames=256)
    pacer.orders.append(order(FLAT))
    assert pacer.wait_s(None, update_s=1.0) is None
    board.clocked_s = CLOCKED_S
    while pacer.wait_s(None, update_s=1.0) == 0:
        board.exposed += 1
        pacer.orders.append(order(FLAT, sequence=board.exposed + 1))
        assert len(pacer.orders) <= MOST_PLANS
    assert len(pacer.orders) == MOST_PLANS
    pacer.digested(3)
    assert pacer.wait_s(None, update_s=1.0) == 0
    assert pacer.remaining_s(1.0) == pytest.approx(0.99)


def test_no_new_shape_is_planned_while_several_await_the_estimator():
    pacer = Pacer(Board(), stale_frames=0, queue_frames=256)
    for shape in range(MOST_SHAPES):
        assert pacer.may_step()
        for _ in range(2):
            plan = Plan(FLAT + shape, (Shot(FLAT, 0, 0.01),), "digging")
            pacer.orders.append(Order(1, len(pacer.orders) + 1, plan, FLAT))
    pacer.digested(1)
    assert not pacer.may_step()
    pacer.digested(2)
    assert pacer.may_step()


def test_sending_to_a_process_that_reads_nothing_drops_and_never_waits():
    with own_runtime_dir() as folder:
        camera, recorder = (Post(folder, name, queue_frames=8) for name in ("camera", "recorder"))
        heavy = order(np.zeros(2**17))
        sent = [camera.send("recorder", heavy) for _ in range(200)]
        assert sent[0] and sum(sent) < 30
        assert isinstance(wait_until(lambda: next(recorder.receive(1.0), None)), Order)
        for post in (recorder, camera):
            post.close()


def test_a_slow_disk_keeps_no_writer_waiting_and_a_full_one_is_told_once():
    writer, started, disk, written = BackgroundWriter(), threading.Event(), threading.Event(), []
    writer.write("state", lambda: (started.set(), disk.wait(PATIENCE_S)))
    started.wait(PATIENCE_S)
    for version in range(100):
        writer.write("state", lambda version=version: written.append(version))
    disk.set()
    writer.wait()
    assert written == [99]

    def full():
        raise StorageError("no space left")

    for _ in range(3):
        writer.write("state", full)
        writer.wait()
    assert list(writer.complaints()) == ["no space left"]
