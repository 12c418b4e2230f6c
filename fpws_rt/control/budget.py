"""What the light left in the hole is made of."""

import numpy as np

from fpws_rt.control.step import Step, Stepper
from fpws_rt.estimation.contrast import pixel_weights
from fpws_rt.records import Belief


def uncorrected_light(stepper: Stepper, belief: Belief, step: Step) -> dict[str, float]:
    """Why a step leaves light that it knows of: rounding, limits, colour, or its own damping."""
    freedom = stepper.freedom
    left = stepper.light(step.field)
    rounding = stepper.reach @ (freedom.step_m**2 @ freedom.free / freedom.free.sum(axis=0)) / 12
    unlimited = min(stepper.unlimited_light(belief), left)
    dac_steps = min(float(rounding), left - unlimited)
    middle = len(belief.field) // 2
    one_colour = unlimited
    if len(belief.field) > 1:
        one_colour = min(stepper.unlimited_light(belief, middle), unlimited)
    limited = left - unlimited - dac_steps
    stroke = limited if freedom.is_pressed(step.command) else 0.0
    return {
        "dac_steps": dac_steps,
        "stroke": stroke,
        "bandwidth": unlimited - one_colour,
        "model_error": one_colour + limited - stroke + step.added_variance,
    }


def unknown_light(
    stepper: Stepper, belief: Belief, steady_variance: float, cycle_s: float
) -> dict[str, float]:
    """Why the field is not known better: photons, or drift.

    `steady_variance` is what photons would leave on a bench that did not drift.
    """
    variance = float(np.sum(pixel_weights(stepper.bench) * belief.field_variance))
    drifted = belief.drift_per_s * cycle_s
    photons = min(steady_variance, variance) if drifted > steady_variance else variance
    return {"photons": photons, "drift": variance - photons + drifted / 2}
