"""The loop in one process, against the simulator's own optics."""

from dataclasses import replace

import numpy as np
import pytest

from fpws_rt.control.controller import Controller
from fpws_rt.control.schedule import RETURN_BLOCKS, Schedule
from fpws_rt.errors import FpwsError, MismatchError
from fpws_rt.estimation.registry import make_estimator
from fpws_rt.loop import close_loop
from fpws_rt.records import Block, Frame
from fpws_sim import PRESETS, SimulatedBench, Truth


class Run:
    def __init__(self, bench, truth, budget_s, estimator="auto", during=None, sim=None):
        self.sim, self.plans, self.beliefs = sim or SimulatedBench(bench, truth, seed=1), [], []
        self.raw = self.sim.contrast()
        self.estimator = (
            make_estimator(estimator, bench) if isinstance(estimator, str) else estimator
        )

        def heard(plan, belief):
            self.plans.append(plan)
            self.beliefs.append(belief)
            if during:
                during(self)

        self.result = close_loop(
            bench, self.sim.apply, self.sim.expose, budget_s, self.estimator, heard
        )
        self.report = self.sim.report()


def taken(bench, sim, plan):
    frames = []
    for shot in plan.shots:
        sim.apply("dm1", shot.command.reshape(12, 12))
        raw = sim.expose("635nm", shot.exposure_s)
        electrons = bench.camera.calibrate(raw, shot.exposure_s)
        frames.append(Frame(shot.command, 0, shot.exposure_s, electrons, shot.role))
    return Block(plan.centre, tuple(frames))


@pytest.fixture(scope="module")
def unruly(tiny):
    return Run(tiny, PRESETS["unruly"].but(cosmic_rays_per_frame=1), 100)


def test_an_unruly_bench_is_dug_learnt_and_honestly_reported(tiny, unruly):
    outcome, belief, truth = unruly.result.outcome, unruly.result.belief, unruly.sim.mirrors["dm1"]
    assert unruly.report["contrast"] < 1e-9 < 1e-5 < unruly.raw
    assert 99 < unruly.report["exposure_s"] <= 100
    assert 0.5 < outcome.contrast / unruly.report["contrast"] < 2
    assert 0.7 < np.median([each.consistency for each in unruly.beliefs]) < 1.4
    assert belief.flicker == pytest.approx(0.01, rel=0.5)
    assert belief.gated_pixels > 5
    assert {cell[1:] for cell in belief.stuck} == {tuple(cell) for cell in truth.stuck}
    (learnt,) = unruly.result.findings.mirrors
    lit = np.hypot(*tiny.mirrors[0].positions_m.T) < 0.375 * tiny.diameter_m
    assert np.corrcoef(learnt.gains.ravel()[lit], np.ravel(truth.gains)[lit])[0, 1] > 0.9


def test_learning_the_bench_beats_pairwise_probing(tiny):
    truth = PRESETS["rough"].but(unlisted_rms_m=10e-9)
    auto, pairwise = (
        Run(tiny, truth, 60, name).report["contrast"] for name in ("auto", "pairwise")
    )
    assert auto < pairwise < 2e-8


def test_yesterdays_optics_shorten_the_dig(tiny, unruly):
    def morning(estimator):
        sim = SimulatedBench(tiny, PRESETS["unruly"].but(cosmic_rays_per_frame=1), seed=1)
        sim.bump(0.2e-9)
        return Run(tiny, None, 4, estimator, sim=sim).report["contrast"]

    warm = make_estimator("auto", tiny)
    warm.inherit(unruly.estimator.state(), elapsed_s=12 * 3600)
    assert morning(warm) < morning("auto") / 1.5


def test_a_camera_with_only_short_exposures_is_averaged_between_steps(tiny_with):
    """With a step after each of its plans, this dig stalls near 2e-9."""
    bench = tiny_with(camera={"exposure_range_s": [0.002, 0.002]}, band={"peak_e_per_s": 2.5e9})
    run = Run(bench, Truth(), 5, "egf")
    assert len({plan.centre.tobytes() for plan in run.plans}) < len(run.plans) / 2
    assert run.plans[-1].phase == "digging"
    assert run.report["contrast"] < 1.2e-9
    assert 0.5 < run.result.outcome.contrast / run.report["contrast"] < 2


def test_a_warm_start_plans_a_short_dig_first_and_remembers_that(tiny):
    belief = make_estimator("pairwise", tiny).belief()
    cold, warm, resumed = (Schedule(1e-8, 1.0, spent_s=2.0) for _ in range(3))
    cold.history, warm.history, warm.warm = [(0.5, 1e-6)], [(0.5, 1e-6)], True
    resumed.restore(warm.state())
    assert cold.variance_to_come(belief, 50) == pytest.approx(1e-8 / 50)
    assert resumed.variance_to_come(belief, 50) == pytest.approx(1e-8 / (RETURN_BLOCKS / 2 - 2))
    resumed.spent_s = RETURN_BLOCKS
    assert resumed.variance_to_come(belief, 50) == pytest.approx(1e-8 / 50)


@pytest.mark.parametrize(("variance", "phase"), [(1e-10, "holding"), (9e-10, "digging")])
def test_a_hold_ends_if_its_light_is_a_field_that_probes_would_measure(tiny, variance, phase):
    belief = make_estimator("pairwise", tiny).belief()
    belief = replace(belief, blocks=20, field_variance=np.full(belief.field.shape, variance))
    schedule = Schedule(1e-8, 1.0, "holding", spent_s=100.0, stalled=True)
    schedule.observe(belief, 1e-9, states=1)
    assert schedule.phase == phase


def test_noisy_probes_do_not_flatter_the_model(tiny_with):
    run = Run(tiny_with(band={"peak_e_per_s": 1e6}), PRESETS["rough"], 1000)
    errors = np.array([belief.model_error for belief in run.beliefs])
    assert (errors[:-1] / errors[1:]).max() < 7


@pytest.mark.parametrize("name", ["auto", "pairwise"])
def test_restored_state_carries_on_exactly(tiny, name):
    sim = SimulatedBench(tiny, PRESETS["rough"])
    estimator, controller = make_estimator(name, tiny), Controller(tiny, name)
    for _ in range(3):
        estimator.update(taken(tiny, sim, controller.plan(estimator.belief(), 50)))
    twin, twin_controller = make_estimator(name, tiny), Controller(tiny, name)
    twin.restore(estimator.state())
    twin_controller.restore(controller.state())
    plan, twin_plan = (
        controller.plan(estimator.belief(), 50),
        twin_controller.plan(twin.belief(), 50),
    )
    # The restored controller's Jacobian is fresh, so its step differs in the weakest modes.
    move = np.linalg.norm(plan.centre - estimator.belief().command)
    assert np.linalg.norm(twin_plan.centre - plan.centre) < 0.3 * move
    assert [s.exposure_s for s in twin_plan.shots] == pytest.approx(
        [s.exposure_s for s in plan.shots], rel=0.01
    )
    block = taken(tiny, sim, plan)
    np.testing.assert_allclose(twin.update(block).field, estimator.update(block).field, atol=1e-10)


def test_drift_is_measured_and_held_with_most_time_on_science(tiny):
    run = Run(tiny, Truth(drift_m_per_sqrt_s=2e-11), 300)
    held = [shot for plan in run.plans if plan.phase == "holding" for shot in plan.shots]
    held_s = sum(shot.exposure_s for shot in held)
    assert held_s > 0.6 * 300
    assert sum(shot.exposure_s for shot in held if shot.role == "science") > 0.8 * held_s
    before = run.sim.field(0)[tiny.hole]
    run.sim.wait(300)
    frozen = np.mean(abs(run.sim.field(0)[tiny.hole] - before) ** 2)
    assert 1 / 3 < run.result.belief.drift_per_s * 300 / frozen < 3
    assert run.report["held_contrast"] < frozen / 10


@pytest.mark.parametrize("name", ["auto", "pairwise"])
def test_after_a_bump_the_mirror_returns_to_the_best_hole_and_digs_again(tiny, name):
    def bump(run):
        if len(run.plans) == 12:
            run.sim.bump(2e-9)

    run = Run(tiny, Truth(), 40, name, bump)
    assert [plan.phase for plan in run.plans].count("recovering") == 1
    back = run.plans[13]
    assert back.phase == "recovering"
    assert "best known shape" in back.note
    darkest = min(run.beliefs[:12], key=lambda belief: belief.contrast).contrast
    returned_to = next(b for b in run.beliefs[:12] if np.array_equal(b.command, back.centre))
    assert returned_to.contrast < 1.5 * darkest < run.beliefs[12].contrast / 30
    assert run.report["contrast"] < darkest / 3


def test_a_bump_far_beyond_the_priors_is_learnt_afresh(tiny):
    def bump(run):
        if len(run.plans) == 8:
            run.sim.bump(40e-9)

    run = Run(tiny, Truth(), 8, during=bump)
    assert max(belief.contrast for belief in run.beliefs) > 3 * run.raw
    assert run.report["contrast"] < 3e-8


@pytest.mark.parametrize("name", ["auto", "pairwise"])
@pytest.mark.parametrize("wrong", [{"quarter_turns": 1}, {"gain": 0.2}], ids=str)
def test_a_gross_mismatch_stops_the_run_with_the_mirror_flat(tiny, tiny_with, name, wrong):
    sim = SimulatedBench(tiny_with(mirror=wrong), Truth())
    with pytest.raises(MismatchError, match="fpws align"):
        close_loop(tiny, sim.apply, sim.expose, 50, name)
    assert sim.report()["frames"] < 12
    assert not np.any(sim.mirrors["dm1"].levels)


@pytest.mark.parametrize("name", ["auto", "pairwise"])
@pytest.mark.parametrize("flip", "xy")
def test_a_mismatch_that_a_few_speckles_cannot_show_stops_the_run_too(tiny, tiny_with, name, flip):
    sim = SimulatedBench(tiny_with(mirror={"flip": flip}), Truth())
    with pytest.raises(MismatchError, match="fpws align"):
        close_loop(tiny, sim.apply, sim.expose, 50, name)
    assert sim.report()["frames"] < 60
    assert sim.contrast() < 1.5 * sim.raw_contrast


@pytest.mark.parametrize("budget_s", [0.1, 50])
def test_cosmic_rays_and_flicker_are_no_mismatch(tiny, budget_s):
    plan = Controller(tiny, "pairwise").plan(make_estimator("pairwise", tiny).belief(), budget_s)
    truth = PRESETS["unruly"].but(cosmic_rays_per_frame=6, flicker=0.05)
    for seed in range(5):
        block = taken(tiny, SimulatedBench(tiny, truth, seed), plan)
        assert not make_estimator("pairwise", tiny).update(block).mismatch


def test_a_hole_that_is_lost_by_degrees_is_noticed(tiny):
    sim, estimator = SimulatedBench(tiny), make_estimator("pairwise", tiny)
    controller = Controller(tiny, "pairwise")
    for _ in range(6):
        belief = estimator.update(taken(tiny, sim, controller.plan(estimator.belief(), 50)))
    phases = []
    for _ in range(5):
        phases.append((plan := controller.plan(belief, 50)).phase)
        belief = replace(
            belief,
            blocks=belief.blocks + 1,
            command=plan.centre,
            field=2 * belief.field,
            contrast=4 * belief.contrast,
        )
    assert "recovering" in phases[2:]


def test_plans_keep_to_tight_limits_without_the_drivers_help(tiny_with):
    limits = {
        "stroke_m": 12e-9,
        "neighbour_limit_m": 14e-9,
        "dead": [[5, 6]],
        "tied": [[[3, 3], [3, 4]]],
    }
    run = Run(tiny_with(mirror=limits), Truth(), 20, "pairwise")
    shapes = np.array([shot.command for plan in run.plans for shot in plan.shots]).reshape(
        -1, 12, 12
    )
    assert 11e-9 < abs(shapes).max() <= 12e-9 * (1 + 1e-9)
    assert abs(np.diff(shapes, axis=2)).max() <= 14e-9 * (1 + 1e-9)
    for plan in run.plans:  # a clipped probe would no longer be the opposite of its partner
        np.testing.assert_allclose(
            plan.shots[-1].command + plan.shots[-2].command, 2 * plan.centre, atol=1e-15
        )
    assert run.report["contrast"] < run.raw / 10


@pytest.mark.parametrize("budget_s", [0.0005, 0.02, 3.3])
def test_the_budget_is_never_exceeded(tiny_with, budget_s):
    bench = tiny_with(camera={"exposure_step_s": 0.001})
    assert Run(bench, Truth(), budget_s, "pairwise").report["exposure_s"] <= budget_s


@pytest.mark.parametrize("name", ["auto", "pairwise"])
def test_unusable_and_missing_frames_leave_everything_finite(tiny, name):
    sim, estimator, controller = (
        SimulatedBench(tiny),
        make_estimator(name, tiny),
        Controller(tiny, name),
    )
    for keep in (slice(None), slice(None), slice(0, 1), slice(1, 2), slice(2, 7), slice(None)):
        block = taken(tiny, sim, controller.plan(estimator.belief(), 50))
        block.frames[-1].electrons[:] = np.nan
        block.frames[1].electrons[16, 22:26] = np.inf
        belief = estimator.update(Block(block.centre, block.frames[keep]))
        assert np.isfinite([belief.contrast, belief.consistency, *abs(belief.field[0])]).all()
    sim.apply("dm1", controller.finish(belief).command.reshape(12, 12))
    assert sim.contrast() < 1e-6


def test_a_wrong_name_or_budget_is_refused(tiny):
    with pytest.raises(FpwsError, match="pairwise"):
        make_estimator("efc", tiny)
    with pytest.raises(FpwsError, match="budget"):
        close_loop(tiny, print, print, float("nan"))
