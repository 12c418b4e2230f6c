"""Each actuator's own gain."""

from collections.abc import Iterator

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray, IntArray
from fpws_rt.optics.errors import OpticalErrors
from fpws_rt.optics.model import Optics
from fpws_rt.optics.response import Change, Response
from fpws_rt.unknowns.family import Effect, Family, Slopes

# What an actuator may be off by after routine calibration.
GAIN_SIGMA = 0.1
# An actuator whose influence on the hole is below this share of the largest learns no gain.
UNLIT = 0.01
# One whose gain is this many prior sigmas off is faulty, and is left out of its mirror's mean.
FAULTY_SIGMAS = 5.0


class Gains(Family):
    def __init__(self, optics: Optics, layout: Arrays) -> None:
        self.optics = optics
        self.actuators: IntArray = layout["actuators"]  # those with a gain, as command indices
        self.sigmas = np.full(len(self.actuators), GAIN_SIGMA)

    @property
    def keys(self) -> IntArray:
        return self.actuators

    def apply(self, values: FloatArray, errors: OpticalErrors) -> None:
        gains = np.ones(self.optics.bench.command_size)
        gains[self.actuators] += values
        for mirror, own in zip(errors.mirrors, self.optics.slices, strict=True):
            mirror.gains = mirror.gains * gains[own]
        self._gains = gains

    def slopes(self, change: Change) -> Slopes:
        # The derivative of a push is the push over the actuator's own gain, which may be 0.
        gains = np.where(self._gains == 0, np.inf, self._gains)[self.actuators].astype(np.float32)

        def of(response: Response) -> ComplexArray:
            by_mirror = [
                np.sum([term.by_push * term.setting.pushes[m] for term in terms], axis=0)
                for m, terms in enumerate(response.mirrors)
            ]
            return np.asarray(np.concatenate(by_mirror, axis=1)[:, self.actuators] / gains)

        return of

    def effects(self) -> Iterator[Effect]:
        """A mirror's gain is the mean of its sound actuators in the beam."""
        bench = self.optics.bench
        sound = abs(self._gains[self.actuators] - 1) < FAULTY_SIGMAS * GAIN_SIGMA
        for mirror, own in zip(bench.mirrors, self.optics.slices, strict=True):
            in_beam = np.flatnonzero(np.hypot(*mirror.positions_m.T) < bench.diameter_m / 2)
            counted = sound & np.isin(self.actuators, own.start + in_beam)
            yield f"mirror.{mirror.name}.gain", counted[None] / max(counted.sum(), 1)


def lit_actuators(optics: Optics, reach: FloatArray) -> IntArray:
    """Those that can move, and whose `reach` (the light for a metre squared) is worth learning."""
    movable = np.concatenate([m.limits.free.sum(axis=1) > 0 for m in optics.bench.mirrors])
    return np.flatnonzero((reach > UNLIT**2 * reach.max()) & movable)
