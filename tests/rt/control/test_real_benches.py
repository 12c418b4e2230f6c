"""Real light and a real laboratory's faults, in one process, against the simulator's truth."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fpws_rt import Block, FpwsError, Frame, FramePredictor, close_loop, fit_blocks, make_estimator
from fpws_rt.bench import load_bench
from fpws_rt.control.anderson import Anderson
from fpws_rt.control.controller import Controller
from fpws_rt.control.probes import Probes
from fpws_sim import PRESETS, SimulatedBench, Truth
from fpws_sim.examples import write_example


def dig(bench, truth, budget_s, estimator="auto", on_block=None):
    sim = SimulatedBench(bench, truth, 1)
    return sim, close_loop(bench, sim.apply, sim.expose, budget_s, estimator, on_block)


def test_a_wide_filter_is_dug_and_all_its_light_is_counted(tiny_with):
    sim, result = dig(tiny_with(band={"bandwidth_m": 60e-9}), PRESETS["rough"], 40)
    assert sim.contrast() < sim.raw_contrast / 200
    assert 0.6 < result.outcome.contrast / sim.contrast() < 1.7
    assert sim.throughput() > 0.75
    assert result.outcome.throughput == pytest.approx(sim.throughput(), abs=0.05)


def test_unstated_jitter_is_found_counted_and_darkened(tiny):
    sim, result = dig(tiny, PRESETS["rough"].but(jitter_lod=0.03), 30)
    found = {each.key: each for each in result.findings.adjustments}["star.jitter_lod"]
    assert found.found[0] == pytest.approx(0.03, rel=0.25)
    assert 0.6 < result.outcome.contrast / sim.contrast() < 1.7
    assert result.outcome.budget["jitter"] > result.outcome.contrast / 3
    assert not result.findings.sky.planets
    blind, _ = dig(tiny, PRESETS["rough"].but(jitter_lod=0.03), 30, "pairwise")
    assert sim.contrast() < blind.contrast() / 2


def test_misalignments_are_found_within_their_errors(tiny):
    sim, result = dig(tiny, PRESETS["misaligned"].but(curvature_per_m=1e6), 20)
    true, found = sim.true_values(), {each.key: each for each in result.findings.adjustments}
    for name in "px_per_lod", "mask_radius_lod", "lyot_stop_shift", "rotation_deg", "peak_e_per_s":
        (key,) = (key for key in found if key.endswith(name))
        error = np.subtract(found[key].found, true[key])
        assert np.all(abs(error) < 4 * np.array(found[key].sigma)), found[key]
        stated_error = np.subtract(found[key].stated, true[key])
        assert np.linalg.norm(error) < 0.6 * np.linalg.norm(stated_error)


def test_a_source_that_dims_is_announced_and_the_contrast_follows_it(tiny):
    events = []
    truth = Truth(flux_steps=[{"at_s": 4, "factor": 0.1}])
    sim, result = dig(tiny, truth, 20, on_block=lambda _, belief: events.extend(belief.events))
    assert len(events) == 1 and "flux" in events[0]
    assert result.belief.flux == pytest.approx(0.1, rel=0.15)
    assert 0.5 < result.outcome.contrast / sim.contrast() < 2


def test_a_ghost_and_hot_pixels_are_no_planets(tiny):
    ghost = {"x_lod": 3.8, "y_lod": 1.0, "peak": 1e-6}
    _, result = dig(tiny, Truth(ghosts=[ghost], hot_pixels=40, bias_wander_adu=1.0), 15)
    assert not result.findings.sky.planets
    source = result.findings.sky.extended[0]
    assert np.hypot(source.x_lod - 3.8, source.y_lod - 1) < 1


def test_probes_leave_little_in_a_mirror_that_creeps(tiny_with):
    """Probes as tall as a steady mirror's would leave over a hundred times the hole's light."""
    sim, result = dig(tiny_with(mirror={"creep": 0.05, "creep_time_s": 2.0}), Truth(), 100)
    at_once = sim.contrast()
    sim.wait(50)
    assert at_once < 10 * sim.contrast()
    assert 0.5 < result.outcome.contrast / sim.contrast() < 2


@pytest.mark.parametrize("held_s", [0.3, 3.0, 30.0])
def test_what_a_pair_of_probes_leaves_is_what_the_simulated_mirror_keeps(tiny_with, held_s):
    bench = tiny_with(mirror={"creep": 0.1, "creep_time_s": 3.0})
    stepper, flat = Controller(bench, "pairwise").stepper, np.zeros(144)
    stepper.load(make_estimator("pairwise", bench).belief())
    probes, (mirror,) = Probes(stepper, flat, 0), SimulatedBench(bench, Truth()).optics.mirrors
    shape, squares = probes.shapes(1e-8)[0], []
    for command, seconds in (shape, held_s), (-shape, held_s), (flat, held_s), (shape, 1e6):
        mirror.apply(command.reshape(12, 12))
        with mirror.during(seconds):
            squares.append(np.sum(mirror.surface_m**2))
    assert probes.lingering(held_s) == pytest.approx(squares[2] / squares[3], rel=1e-3)


def test_short_reads_are_summed_when_the_camera_cannot_expose_for_long(tiny_with):
    reads = set()
    bench = tiny_with(camera={"exposure_range_s": [0.001, 0.02]})
    sim, _ = dig(
        bench, Truth(), 3, "pairwise", lambda plan, _: reads.update(s.frames for s in plan.shots)
    )
    assert max(reads) > 2 and sim.report()["exposure_s"] > 2.8


@pytest.fixture(scope="module")
def blocks(tiny):
    """Of a short dig by pairwise probing."""
    estimator, taken = make_estimator("pairwise", tiny), []
    update = estimator.update
    estimator.update = lambda block: taken.append(block) or update(block)
    return dig(tiny, PRESETS["rough"], 2, estimator)[0], taken


def test_optics_that_are_updated_beside_the_blocks_are_the_same_in_a_replay(tiny, blocks):
    kinds = ["now", "begin", "keep", "renew", "renew", "keep", "adopt", "keep"]
    marked = [replace(block, optics=kind) for block, kind in zip(blocks[1], kinds, strict=False)]
    live, replay, idle = (make_estimator("auto", tiny) for _ in range(3))
    for block in marked:
        live.update(block)
        if block.optics in ("begin", "renew"):
            threading.Thread(target=live.pending()).start()
        replay.update(block)
        idle.update(replace(block, optics="keep" if idle.belief().blocks else "now"))
    np.testing.assert_allclose(live.belief().field, replay.belief().field, rtol=1e-9)
    assert live.belief().model_error < 0.7 * idle.belief().model_error


def test_a_fit_predicts_frames_that_it_has_not_seen(tiny, blocks):
    sim, taken = blocks
    belief = fit_blocks(tiny, taken[:5], iterations=3).belief()
    command = belief.command + np.random.default_rng(0).normal(0, 8e-9, 144)
    sim.apply("dm1", command.reshape(12, 12))
    seen = sim.starlight()[tiny.hole]
    learnt, drawn = (
        np.linalg.norm(FramePredictor(tiny, each)(command)[tiny.hole] - seen)
        for each in (belief, None)
    )
    assert learnt < 0.15 * np.linalg.norm(seen) and learnt < drawn / 5


def test_bad_arguments_are_named(tiny):
    with pytest.raises(FpwsError, match="144 finite heights"):
        FramePredictor(tiny)(np.zeros(12))
    with pytest.raises(FpwsError, match="band"):
        FramePredictor(tiny)(np.zeros(144), 1)
    with pytest.raises(FpwsError, match="one block"):
        fit_blocks(tiny, [])
    with pytest.raises(FpwsError, match="one iteration"):
        fit_blocks(
            tiny, [Block(np.zeros(144), (Frame(np.zeros(144), 0, 1.0, np.zeros((32, 32))),))], 0
        )


@given(seed=st.integers(0, 2**32))
def test_andersons_mixing_solves_a_linear_map_that_diverges(seed):
    rng = np.random.default_rng(seed)
    turn, offset = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=3)
    matrix, mixer, point = turn * [-3.0, 2.5, 0.3] @ turn.T, Anderson(np.ones(3), 6), np.zeros(3)
    for _ in range(8):
        point = mixer.next(point, matrix @ point + offset)
    np.testing.assert_allclose(point, np.linalg.solve(np.eye(3) - matrix, offset), atol=1e-3)


def test_a_shifted_stop_is_found_beside_a_misregistered_mirror(tmp_path):
    sim, result = dig(load_bench(write_example("demo", tmp_path)), PRESETS["misaligned"], 5)
    key = "coronagraph.lyot_stop_shift"
    (stop,) = (each for each in result.findings.adjustments if each.key == key)
    assert np.all(abs(np.subtract(stop.found, sim.true_values()[key])) < 3 * np.array(stop.sigma))
