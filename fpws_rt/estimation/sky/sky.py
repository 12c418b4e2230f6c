"""What an estimator asks of the sky, and what it tells it."""

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.measurements import Measurements, cosmic_rays, intensity_covariance
from fpws_rt.estimation.sky.solution import Solution
from fpws_rt.estimation.sky.stack import Stack
from fpws_rt.estimation.sky.view import SkyView
from fpws_rt.records import SkyMap

# The light to subtract is solved again when a few pixels, or all together, are this many sigmas
# away from it, and the stacks' weight has grown by this factor. Fainter light does no harm.
UNEXPLAINED_PIXELS, UNEXPLAINED_SIGMAS = 3, 4.0
REFIT_GROWTH = 2.0


class Sky:
    """Light that is not starlight. Intensities are normalised, over the hole's pixels."""

    def __init__(self, bench: Bench) -> None:
        self._view = SkyView(bench)
        self._stacks = [Stack(self._view, band) for band in range(len(bench.bands))]
        self._solution: Solution | None = None
        self._detected: FloatArray = np.zeros(self._view.shape)
        self._background, self._weight_at_fit = 0.0, 0.0

    def light(self, commands: FloatArray, band: int) -> FloatArray:
        """[..., actuators] to [..., pixels]: what has been detected, so zero for an empty sky."""
        light = np.full((*commands.shape[:-1], len(self._stacks[band].weight)), self._background)
        if self._detected.any():
            strehls = np.exp(-self._view.phase_variance(commands, band))
            psf = self._stacks[band].latest_psf
            light += strehls[..., None] * np.tensordot(self._detected.astype(psf.dtype), psf, 2)
        return light

    def observe(
        self, frames: Measurements, band: int, fields: ComplexArray, kernel: FloatArray
    ) -> int:
        """Add what starlight does not explain, and return how many pixels cosmic rays hit.

        The star's `fields` are [frames, pixels], and their errors' covariance is
        `kernel[pixels, frames, frames]`.
        """
        starlight = abs(fields) ** 2 + np.einsum("pii->ip", kernel)
        known = self.light(frames.commands, band)
        noise = frames.variance(starlight + known)
        covariance = intensity_covariance(fields, kernel, noise)
        residuals = frames.intensities - starlight
        hit = cosmic_rays(
            self._view.bench.hole, residuals - known, np.einsum("pii->ip", covariance)
        )
        self.update(frames.commands, band, np.where(hit, np.nan, residuals), covariance, noise)
        return int(hit.sum())

    def update(
        self,
        commands: FloatArray,
        band: int,
        residuals: FloatArray,
        covariance: FloatArray,
        noise: FloatArray,
    ) -> None:
        """Add one band's frames of a block.

        `residuals[frames, pixels]` is measured light minus expected starlight, NaN where missing.
        `covariance[pixels, frames, frames]` is that of their errors. Of its diagonal,
        `noise[frames, pixels]` is from photons and the detector. The rest is taken to be speckles,
        which neighbouring pixels share and which do not average away from block to block.
        """
        self._stacks[band].add(commands, residuals, covariance, noise)
        self._solution = None
        weight = self._weight()
        if weight <= REFIT_GROWTH * self._weight_at_fit:
            return
        sigmas = self._stacks[band].sigmas_beyond(self._detected, self._background)
        glow = abs(sigmas.sum()) > UNEXPLAINED_SIGMAS * np.sqrt(len(sigmas))
        if glow or np.sum(abs(sigmas) > UNEXPLAINED_SIGMAS) >= UNEXPLAINED_PIXELS:
            # Early frames can be fitted by large terms that cancel, and only some are significant.
            skies = (self._detected, self._background), self._solve().significant()
            self._detected, self._background = min(skies, key=self._misfit)
            self._weight_at_fit = weight

    def map(self) -> SkyMap | None:
        """The planet image and its detections; None before the first usable frame."""
        return self._solve().map if self._weight() else None

    def incoherent(self) -> FloatArray:
        """[bands, pixels]: the measured light that is not starlight, with its noise."""
        return np.array([stack.mean(stack.light) for stack in self._stacks])

    def state(self) -> Arrays:
        state = {
            f"{band}.{name}": values
            for band, stack in enumerate(self._stacks)
            for name, values in stack.state().items()
        }
        levels = np.array([self._background, self._weight_at_fit])
        return state | {"detected": self._detected.copy(), "levels": levels}

    def restore(self, state: Arrays) -> None:
        for band, stack in enumerate(self._stacks):
            prefix = f"{band}."
            stack.restore(
                {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
            )
        self._detected, self._solution = state["detected"].copy(), None
        self._background, self._weight_at_fit = map(float, state["levels"])

    def _misfit(self, sky: tuple[FloatArray, float]) -> float:
        if -sky[1] > abs(self.incoherent()).max():
            return np.inf
        return float(sum(np.sum(stack.sigmas_beyond(*sky) ** 2) for stack in self._stacks))

    def _weight(self) -> float:
        return float(sum(stack.weight.sum() for stack in self._stacks))

    def _solve(self) -> Solution:
        if self._solution is None:
            self._solution = Solution(self._view, self._stacks)
        return self._solution
