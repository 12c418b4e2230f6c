"""All the light that probes do not see: the starlight beside the mean field, and the sky."""

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.contrast import SPREAD_ERROR, pixels_per_speckle, speckle_count
from fpws_rt.estimation.core import Core
from fpws_rt.estimation.noise.measurements import CURVATURE_ERROR, Measurements
from fpws_rt.estimation.sky import Sky
from fpws_rt.estimation.sky.glow import Glow
from fpws_rt.estimation.spread import SpreadRegression
from fpws_rt.optics.spread import CAUSES, Spread


class Incoherent:
    """Intensities are in the filter's units, over the hole's pixels."""

    def __init__(self, bench: Bench, core: Core) -> None:
        self.bench, self.core = bench, core
        self.sky, self.glow, self.regression = Sky(bench), Glow(), SpreadRegression(bench)
        self.causes = Spread(bench, core.unknowns.optics.grid)
        # Each cause's light at the anchor, for an amount of 1.
        self.patterns = np.zeros((len(bench.bands), len(CAUSES), int(bench.hole.sum())))

    @property
    def spread(self) -> FloatArray:
        """[bands, pixels]: the starlight beside the mean field, at the anchor."""
        return np.asarray(self.regression.amounts @ self.patterns)

    def follow(self, band: int) -> None:
        """Take the patterns from the core's optics and anchor."""
        optics, colour = self.core.unknowns.optics, self.core.colours.central[band]
        self.patterns[band] = self.causes.light(optics, self.core.anchor, colour)

    def light(self, commands: FloatArray, band: int) -> FloatArray:
        """[commands, pixels]: what is known."""
        return np.asarray(self.sky.light(commands, band) + self.spread[band])

    def observe(self, frames: Measurements, band: int, elapsed_s: float, settled: bool) -> int:
        """Learn from what the mean field leaves of a band's frames, after the core has had them.

        Unprobed frames are used alone, if there are any. Until the optics have `settled`, their
        errors would pass for the starlight beside the mean field. Returns the pixels gated.
        """
        core, unprobed = self.core, bool(frames.is_science.any())
        frames = frames.select(frames.is_science) if unprobed else frames
        shares = core.colours.shares[core.colours.of_band[band]]
        (field, variance), changes = core.field(band), core.changes(frames.commands, band)
        variance = shares @ variance + core.drift_per_s * elapsed_s / 2
        light = shares @ abs(field) ** 2
        variance += (core.model_error**2 + core.noise.flicker**2) * (light + light.mean()) / 2
        kernel = variance[:, None, None] + core.model_error**2 * _error_kernel(changes[:, 0])
        # The sky takes one field a frame: the first colour's phase, with the light of all.
        starlight = shares @ abs(field + changes) ** 2
        fields = np.sqrt(starlight) * np.exp(1j * np.angle((field + changes)[:, 0]))
        left = self.sky.observe(frames, band, fields, kernel, self.patterns[band])
        if unprobed:
            self._add_unprobed(frames, band, left, starlight[0], variance, settled)
        self.sky.set_amounts(self.regression.amounts)
        return int(np.sum(np.isnan(left) & ~np.isnan(frames.intensities)))

    def state(self) -> Arrays:
        own = {"spread_patterns": self.patterns.copy()}
        return own | self.sky.state() | self.glow.state() | self.regression.state()

    def restore(self, state: Arrays) -> None:
        self.patterns = np.array(state.get("spread_patterns", self.patterns))
        self.regression.restore(state)
        self.sky.restore(state)
        self.glow.restore(state)

    def _add_unprobed(
        self,
        frames: Measurements,
        band: int,
        left: FloatArray,
        light: FloatArray,
        unsure: FloatArray,
        settled: bool,
    ) -> None:
        known = self.light(frames.commands, band)
        weights = ~np.isnan(left) / frames.variance(light + unsure + known)
        total, speckles = weights.sum(axis=0), 2 * light * unsure + unsure**2
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = np.sum(weights * np.nan_to_num(left), axis=0) / total
            variance = 1 / total + pixels_per_speckle(self.bench) * speckles
        self.regression.planets = self.sky.points
        if settled:
            self.regression.add(band, self.patterns[band], mean, variance, unsure)
        spread, per_adu = (
            self.spread[band],
            self.bench.camera.gain_e_per_adu / frames.electrons_per_unit,
        )
        model_error = (
            SPREAD_ERROR * spread.mean() + unsure.mean() / 2 + np.sqrt(np.mean(light * unsure) / 4)
        )
        for frame, own, scale in zip(left, weights, per_adu[:, 0], strict=True):
            if (seen := own > 0).any():
                noise = np.mean(1 / own[seen]) / seen.sum() + speckles.mean() / speckle_count(
                    self.bench
                )
                self.glow.add(float(np.mean((frame - spread)[seen])), noise, scale, model_error)


def _error_kernel(changes: ComplexArray) -> FloatArray:
    """[frames, frames]: the covariance of errors in these changes, for a relative error of 1.
    What all have in common is not linear in the command."""
    even = changes.mean(axis=0)
    gram = ((changes - even) @ (changes - even).conj().T).real / changes.shape[1]
    return np.asarray(gram + CURVATURE_ERROR**2 * np.mean(abs(even) ** 2))
