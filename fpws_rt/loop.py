"""The whole loop in one process, on the caller's own devices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fpws_rt.arrays import FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.control.controller import Controller
from fpws_rt.errors import FpwsError, MismatchError
from fpws_rt.estimation.interface import Estimator
from fpws_rt.estimation.registry import make_estimator
from fpws_rt.records import Belief, Block, Findings, Frame, Outcome, Plan


@dataclass(frozen=True, eq=False)
class Result:
    outcome: Outcome  # what is on the mirrors now
    belief: Belief
    findings: Findings


def close_loop(
    bench: Bench,
    apply: Callable[[str, NDArray[Any]], object],
    expose: Callable[[str, float], ArrayLike],
    exposure_budget_s: float,
    estimator: str | Estimator = "auto",
    on_block: Callable[[Plan, Belief], object] | None = None,
) -> Result:
    """Dig a dark hole, and leave the mirrors at the best one.

    `apply(mirror, array)` gets what the device protocol would carry, already within the mirror's
    limits. `expose(band, seconds)` returns a raw frame. `on_block` hears of each block digested.
    """
    if not 0 < exposure_budget_s < np.inf:
        raise FpwsError(f"the exposure budget must be positive seconds, not {exposure_budget_s}")
    learner = make_estimator(estimator, bench) if isinstance(estimator, str) else estimator
    belief = learner.belief()
    controller = Controller(bench, belief.estimator)
    on_mirrors: dict[str, FloatArray] = {}

    def move(command: FloatArray) -> FloatArray:
        applied = bench.enforce(command)
        for mirror, surface in zip(bench.mirrors, bench.split(applied), strict=True):
            if not np.array_equal(on_mirrors.get(mirror.name, ()), surface):
                apply(mirror.name, mirror.limits.to_device(surface))
                on_mirrors[mirror.name] = surface
        return applied

    remaining_s = exposure_budget_s
    try:
        while plan := controller.plan(belief, remaining_s):
            frames = []
            for shot in plan.shots:
                applied = move(shot.command)
                raw = np.asarray(expose(bench.bands[shot.band].name, shot.exposure_s))
                electrons = bench.camera.calibrate(raw, shot.exposure_s)
                frames.append(Frame(applied, shot.band, shot.exposure_s, electrons, shot.role))
                remaining_s -= shot.exposure_s
            belief = learner.update(Block(plan.centre, tuple(frames)))
            if on_block:
                on_block(plan, belief)
        outcome = controller.finish(belief)
    except (MismatchError, KeyboardInterrupt):
        move(controller.best().command)
        raise
    move(outcome.command)
    return Result(outcome, belief, learner.findings())
