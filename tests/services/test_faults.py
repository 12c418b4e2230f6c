"""Services, devices and disks that fail in the middle of a run."""

import resource
import signal
import time
from contextlib import closing, contextmanager

import msgpack
import numpy as np
import psutil
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from daemon_rig import PATIENCE_S, Rig, wait_until
from fpws_rt.bench import load_bench
from fpws_rt.bench.editing import edited_text
from fpws_rt.loop import close_loop
from fpws_services.daemon.messages import SERVICES
from fpws_services.storage import RunFolder, open_recording
from fpws_services.supervisor.child import SILENCE_S
from fpws_services.transport import wire
from fpws_sim import SimulatedBench
from recorded_run import fpws
from wire_strategies import envelopes

QUICK = {"camera": {"timeout_s": 3.0}, "mirror": {"timeout_s": 3.0}}
FRAME_S = 0.25


def test_a_run_outlives_each_service_killed_and_frozen_and_a_device_restart(tmp_path):
    budget_s = 200.0
    with Rig(tmp_path, seed=2) as rig:
        slow = True

        def take_time(exposure):
            rig.server.log.append(exposure)
            # So that the run lasts until every fault has struck.
            time.sleep(FRAME_S if slow and len(rig.server.log) > 30 else 0)

        rig.server.devices.on_exposure = take_time
        run = rig.run("--exposure-budget", budget_s)
        run.digs_on(30)
        for number in (signal.SIGKILL, signal.SIGSTOP):
            for service in SERVICES:
                before = run.status()["services"]
                restarts = run.signal(service, number)
                if service == "recorder":  # which the loop does not wait for
                    run.digs_on(2)
                    run.daemon.pause()
                else:
                    run.until(lambda now, s=service, n=restarts: now["services"][s]["restarts"] > n)
                    run.daemon.pause()
                after = run.recovers(service, restarts)["services"]
                assert {n for n in SERVICES if after[n]["pid"] != before[n]["pid"]} == {service}
                run.until(lambda status: status["mirror"] == "best")
                wait_until(lambda: rig.is_unprobed(run.run_dir))
                run.daemon.resume()
                run.digs_on(3)
        run.process.send_signal(signal.SIGSTOP)  # the loop does not need its supervisor
        frames = len(rig.server.log)
        wait_until(lambda: len(rig.server.log) > frames + SILENCE_S / FRAME_S)
        run.process.send_signal(signal.SIGCONT)
        rig.server.stop()
        assert "lost" in run.until(lambda status: status["state"] == "held")["held"]
        rig.server.start()
        run.digs_on(3)
        slow = False
        summary = run.finish()

        truth = rig.sim.report()
        assert truth["exposure_s"] <= summary["exposure_s"] * (1 + 1e-9) <= budget_s * (1 + 1e-8)
        assert truth["refused_commands"] == 0
        assert all(summary["restarts"][service] == 2 for service in SERVICES)
        assert rig.audit(run.run_dir) > 100
        calm = SimulatedBench(rig.sim.bench, None, 2)
        close_loop(calm.bench, calm.apply, calm.expose, budget_s)
        assert truth["contrast"] < 2 * calm.contrast()


def test_bad_frames_are_never_used_and_hold_the_loop_if_they_persist(tmp_path):
    camera = QUICK["camera"] | {"exposure_range_s": [0.001, 0.5]}
    with Rig(tmp_path, camera=camera, mirror=QUICK["mirror"]) as rig:
        rig.server.keep_log()
        run = rig.run("--estimator", "pairwise")
        run.until(lambda status: status["blocks"] >= 6)

        for kind in ("repeated", "misshapen", "nan", "saturated", "star_lost"):
            rejected = run.status()["rejected_frames"]
            rig.server.inject(kind, 1)
            run.until(lambda status, before=rejected: status["rejected_frames"] > before)
            run.digs_on(2)
        assert "held" not in run.output

        for kind, reason in (
            ("frozen", "repeats"),
            ("misshapen", "shape"),
            ("nan", "not finite"),
            ("saturated", "saturated"),
            ("star_lost", "star is lost"),
            ("late", "no answer"),
            ("missing", "no answer"),
            ("refused", "amplifier"),
            ("unacknowledged", "no answer"),
        ):
            rig.server.inject(kind, 1 if kind == "late" else np.inf, delay_s=4.5)
            run.until(lambda status, reason=reason: reason in status["held"])
            if "mirror" not in run.status()["held"] and kind != "late":
                run.until(lambda status: status["mirror"] == "best")
                assert rig.sim.contrast() < rig.sim.raw_contrast / 100
            if kind == "refused":  # and then it answers
                run.daemon.pause()
                rig.server.clear()
                run.until(lambda status: status["mirror"] == "best")
                wait_until(lambda: rig.is_unprobed(run.run_dir))
                run.daemon.resume()
            rig.server.clear()
            # Saturation shortens the rest of its plan, in frames too brief to miss the star.
            run.digs_on(24 if kind == "saturated" else 6)

        # With its devices silent, a daemon still ends, and says what it could not do.
        rig.server.inject("missing", np.inf)
        rig.server.inject("ignored", np.inf)
        run.until(lambda status: "mirror" in status["held"])
        assert fpws("stop", "--control", run.control) == 4
        summary = run.finish(code=4)
        assert "may not be in their safe state" in run.output
        assert rig.audit(run.run_dir) == summary["frames"] - summary["rejected_frames"]
        assert rig.sim.report()["exposure_s"] <= summary["exposure_s"]


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_bad_messages_and_a_deaf_client_do_not_stop_the_loop(tmp_path):
    with Rig(tmp_path) as rig, zmq.Context() as context:
        run = rig.run("--estimator", "pairwise")
        run.until(lambda status: status["recorded_frames"] > 20)

        with run.full_disk():
            full = run.until(lambda s: s["unrecorded_frames"] > 0 and s["recording_problem"])
            commands = rig.server.devices.commands_asked
            assert run.digs_on(50)["recorded_frames"] == full["recorded_frames"]
            assert rig.server.devices.commands_asked >= commands + 49
        run.until(lambda status: status["recorded_frames"] > full["recorded_frames"])

        context.setsockopt(zmq.LINGER, 1000)
        with closing(context.socket(zmq.DEALER)) as deaf:
            deaf.set(zmq.RCVHWM, 1)
            deaf.connect(run.control)
            for number in range(300):
                deaf.send_multipart([b"", wire.pack({"id": number, "op": "snapshot"})])
            run.digs_on(50)

        inboxes = [context.socket(zmq.PUSH) for _ in (*SERVICES, "supervisor")]
        for name, inbox in zip((*SERVICES, "supervisor"), inboxes, strict=True):
            inbox.connect(run.local.replace("/control", f"/{name}"))

        @given(st.lists(st.binary(max_size=40) | envelopes.map(wire.pack), min_size=1, max_size=2))
        def send(parts):
            for inbox in inboxes:
                inbox.send_multipart(parts)

        send()
        for inbox in inboxes:
            inbox.close()
        wait_until(lambda: run.output.count("refused a message") >= len(inboxes))
        assert not any(service["restarts"] for service in run.digs_on(50)["services"].values())

        run.daemon.stop()
        summary = run.finish()
        with open_recording(run.run_dir) as recording:
            assert sum(1 for _ in recording.frames()) == summary["recorded_frames"]
            assert recording.unrecorded_frames == summary["unrecorded_frames"] > 0
        assert summary["recorded_frames"] + summary["unrecorded_frames"] == summary["frames"]


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_oversized_messages_are_refused_within_a_second_under_a_cap_on_memory(tmp_path):
    with Rig(tmp_path) as rig, zmq.Context() as context:
        run = rig.run("--estimator", "pairwise")
        run.digs_on()
        run.daemon.pause()
        supervisor = psutil.Process(run.process.pid)
        context.setsockopt(zmq.LINGER, 0)

        @contextmanager
        def within(mebibytes):
            """Time is the processor's, so that other work on the computer does not count."""
            cap = supervisor.memory_info().data + mebibytes * 2**20
            resource.prlimit(supervisor.pid, resource.RLIMIT_DATA, (cap, resource.RLIM_INFINITY))
            before_s = sum(supervisor.cpu_times()[:2])
            yield
            assert sum(supervisor.cpu_times()[:2]) - before_s < 1

        with context.socket(zmq.PUSH) as inbox, within(64):  # the lists would take 300 MiB
            inbox.connect(run.local.replace("/control", "/supervisor"))
            inbox.send(msgpack.packb([[[]] * 2**16] * 63))
            wait_until(lambda: "limit of 131072 values" in run.output)
        with context.socket(zmq.DEALER) as user, within(300 + 64):  # ZeroMQ holds a message whole
            user.connect(run.control)
            user.send_multipart([b"", *[bytes(3 * 2**20)] * 100], copy=False)
            assert user.poll(PATIENCE_S * 1000)
            assert "the limit is 65536" in wire.unpack(user.recv_multipart()[-1])["error"]
        run.daemon.resume()
        run.digs_on()


def test_after_a_bump_the_mirror_returns_to_the_best_hole_and_digs_again(tmp_path):
    with Rig(tmp_path) as rig:
        rig.server.keep_log()
        # By then exposures are so long that the bump saturates the hole.
        rig.server.inject("bump", after_frames=200, rms_m=40e-9)
        run = rig.run()
        run.until(lambda _: "returning to the best known shape" in run.output)
        assert rig.sim.history()[1][200] > 1e4 * rig.sim.history()[1][:200].min()
        run.until(lambda s: s["phase"] == "digging" and s["contrast"] < rig.sim.raw_contrast / 1e3)
        run.daemon.stop()
        run.finish()
        assert rig.sim.contrast() < rig.sim.raw_contrast / 300
        with open_recording(run.run_dir) as recording:
            blocks = list(recording.block_entries())
        before = [entry.centre for entry in blocks if entry.sequences[0] <= 200]
        after = [entry.centre for entry in blocks if entry.sequences[0] > 200]
        assert any(np.array_equal(old, new) for old in before[-4:] for new in after[:3])


DRIVER = """
import os, time
from fpws_rt.bench.device import Device
from fpws_services.devices.hardware import CameraDevice

class Camera:
    def __init__(self, endpoint, switches):
        if os.path.exists(switches + "/crash"):
            os._exit(3)
        self.switches, self.device = switches, CameraDevice(Device(endpoint=endpoint))
        self.device.hello()

    def expose(self, band, exposure_s):
        if os.path.exists(self.switches + "/hang"):
            os.remove(self.switches + "/hang")
            time.sleep(3600)
        return self.device.expose(band, exposure_s)
"""


def test_a_hung_driver_is_restarted_and_one_that_keeps_failing_holds_the_loop(tmp_path):
    with Rig(tmp_path, camera={"exposure_range_s": [0.001, 0.5], "timeout_s": 2.0}) as rig:
        (tmp_path / "vendor.py").write_text(DRIVER)
        options = {"endpoint": rig.server.endpoint, "switches": str(tmp_path)}
        camera = {"driver": "vendor.py:Camera", "endpoint": None, "options": options}
        text = edited_text(load_bench(rig.bench_file), {("camera", None): camera}, tmp_path)
        rig.bench_file.write_text(text)
        run = rig.run("--estimator", "pairwise")
        run.until(lambda status: status["blocks"] >= 6)

        (tmp_path / "hang").touch()
        run.recovers("camera", 0)
        run.digs_on()
        wait_until(lambda: "the camera service ended: it hung" in run.output)

        (tmp_path / "crash").touch()
        run.signal("camera", signal.SIGKILL)
        held = run.until(lambda status: "keeps failing" in status["held"])
        assert held["state"] == "held" and "exited with code 3" in held["held"]
        assert (held["services"]["camera"]["state"], held["mirror"]) == ("failed", "best")
        wait_until(lambda: rig.is_unprobed(run.run_dir))

        (tmp_path / "crash").unlink()
        run.daemon.resume()
        run.digs_on()
        run.daemon.stop()
        run.finish()
        assert np.array_equal(rig.levels(), RunFolder.open(run.run_dir).load_outcome().command)

        # Code that a run folder names is never loaded from there.
        refused = rig.command("run", "--resume", run.run_dir)
        assert refused.returncode == 2 and "neither code nor keys" in refused.stderr
