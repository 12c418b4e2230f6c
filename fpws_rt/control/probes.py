"""Probe shapes, and how bright they should be."""

import numpy as np

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.control.step import Stepper
from fpws_rt.estimation.noise.measurements import CURVATURE_ERROR
from fpws_rt.optics.mirror import mirror_phase

# Opposite pairs in each band of a block: twice the least that gives a complex field.
PAIRS = 4
# A camera whose longest exposure is too short for the block gives the EGF up to this many.
MOST_PAIRS = 16
# No actuator's probe adds more phase than this, in radians: light goes to the hole less and less
# efficiently beyond it, and the first linearisation suffers.
MAX_PHASE = 0.3
# The brightest pixel expected fills no more than this share of the camera's range.
FULLEST_WELL = 0.7
# A probe is at least this many DAC steps high, or rounding would leave little of it.
MIN_DAC_STEPS = 1.0
# A probe's own error may add this share of the noise that photons leave in the field.
ERROR_SHARE = 0.015


class Probes:
    """White probes: every actuator up or down by one height, at random.

    They light the whole hole, and they exercise the weak modes that deep digging will need.
    """

    def __init__(self, stepper: Stepper, centre: FloatArray, serial: int) -> None:
        self.stepper, self.centre = stepper, centre
        freedom, bench = stepper.freedom, stepper.bench
        shape = MOST_PAIRS, len(stepper.linear.reach)
        self.signs = np.random.default_rng(serial).choice([-1.0, 1.0], shape)
        self.room_m = freedom.room_m(centre)
        shortest_m = min(band.wavelength_m for band in bench.bands)
        gain = max(abs(mirror.gain) for mirror in bench.mirrors)
        self.tallest_m = MAX_PHASE / float(mirror_phase(np.array(gain), shortest_m))
        self.shortest_m = min(MIN_DAC_STEPS * float(freedom.step_m.max()), self.tallest_m)

    def shapes(self, height_m: float) -> FloatArray:
        """[pairs, actuators], each within the limits when added to the centre or taken from it."""
        return np.asarray(
            self.signs * np.minimum(height_m, self.room_m) @ self.stepper.freedom.free.T
        )

    def light(self, height_m: float) -> float:
        """The mean intensity that a probe of this height adds to the hole."""
        return float(self.stepper.linear.reach @ np.minimum(height_m, self.room_m) ** 2)

    def lingering(self, held_s: float) -> float:
        """The share of a probe's light that creep leaves in the frame after its pair, when each of
        the three lasts this long."""
        spans = held_s / np.array([mirror.creep_time_s for mirror in self.stepper.bench.mirrors])
        left = self.stepper.predictor.creeps() * np.expm1(-spans) ** 3 / spans
        return float(np.mean(left**2))

    def height_m(
        self,
        field: ComplexArray,
        model_error: float,
        tolerable_variance: float,
        least_light: float,
        full_well: float,
        held_s: float,
    ) -> float:
        """The tallest probe that neither saturates nor spoils the field's measurement.

        Opposite probes cancel the Jacobian's error, but not the error in their second-order
        field, which grows as the height squared; nor what a creeping mirror keeps of probes that
        are each held for `held_s`. The three arguments before that are normalised intensities.
        """
        stepper, height_m = self.stepper, self.tallest_m
        shape = self.shapes(height_m)[0]
        up, down = (stepper.predictor.field(self.centre + sign * shape) for sign in (1, -1))
        curved = stepper.light((up + down) / 2 - field)
        error = (CURVATURE_ERROR * model_error) ** 2 * curved
        clean = (ERROR_SHARE * tolerable_variance / max(error, 1e-300)) ** 0.25
        crept = self.lingering(held_s) * self.light(height_m)
        clean = min(clean, np.sqrt(ERROR_SHARE * tolerable_variance / max(crept, 1e-300)))
        visible = np.sqrt(least_light / max(self.light(height_m), 1e-300))
        well = np.sqrt(FULLEST_WELL * full_well)
        spare = max(well - abs(field).max(), well / 2)
        unsaturated = spare / max(abs(up - down).max() / 2, 1e-300)
        return float(max(height_m * min(max(clean, visible), unsaturated, 1.0), self.shortest_m))
