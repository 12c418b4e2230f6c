"""Two mirrors and two bands, where the model's error and the planet's loss are hardest to judge."""

from dataclasses import replace

import numpy as np
import pytest

from bench_tables import second_band, second_mirror
from fpws_rt.acquisition import Station
from fpws_rt.control.controller import Controller
from fpws_rt.estimation.registry import make_estimator
from fpws_rt.loop import close_loop
from fpws_rt.records import Block
from fpws_sim import PRESETS, SimulatedBench


@pytest.fixture
def sim(tiny_with):
    return SimulatedBench(tiny_with(second_band() + second_mirror()), PRESETS["rough"], seed=2)


def test_probes_that_one_band_has_fitted_do_not_judge_the_model_in_the_next(sim):
    both, first = (make_estimator("eae", sim.bench) for _ in range(2))
    plan = Controller(sim.bench, "eae").plan(both.belief(), 100)
    station = Station(sim.bench, sim.apply, sim.expose)
    block = Block(plan.centre, tuple(map(station.take, plan.shots)))
    alone = replace(block, frames=tuple(frame for frame in block.frames if not frame.band))
    assert both.update(block).model_error == pytest.approx(first.update(alone).model_error, 1e-3)


def test_a_hold_takes_smaller_steps_where_its_probes_are_sparse(sim):
    belief = close_loop(sim.bench, sim.apply, sim.expose, 5).belief
    belief = replace(belief, field_variance=belief.field_variance / 100)  # or the hold would end

    def move(blocks_remembered):
        controller = Controller(sim.bench, "auto")
        schedule, variance = controller.schedule, belief.field_variance.mean()
        schedule.phase, schedule.stalled, schedule.history = "holding", True, [(5.0, 1e-8)]
        schedule.spent_s = schedule.wanted_s = 5.0
        schedule.probing_s = 1.0
        schedule.probing_s = schedule.blocks_remembered(variance) / blocks_remembered
        return np.linalg.norm(controller.plan(belief).centre - belief.command)

    assert move(0.1) == move(0.5) > 2 * move(30) > 0


def test_a_deep_hole_keeps_the_planet(sim):
    outcome = close_loop(sim.bench, sim.apply, sim.expose, 100).outcome
    assert sim.contrast() < 1e-9
    assert 0.5 < outcome.contrast / sim.contrast() < 2
    assert sim.throughput() > 0.8
    assert np.isclose(outcome.throughput, sim.throughput(), atol=0.05)
