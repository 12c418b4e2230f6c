"""What an estimator asks of the sky, and what it tells it."""

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.estimation.noise.measurements import Measurements, cosmic_rays, intensity_covariance
from fpws_rt.estimation.sky.solution import Solution
from fpws_rt.estimation.sky.stack import Stack
from fpws_rt.estimation.sky.view import SkyView
from fpws_rt.optics.model import Optics
from fpws_rt.records import SkyMap

# The light to subtract is solved again when a few pixels, or all together, are this many sigmas
# away from it, and the stacks' weight has grown by this factor. Fainter light does no harm.
UNEXPLAINED_PIXELS, UNEXPLAINED_SIGMAS = 3, 6.0
REFIT_GROWTH = 2.0


class Sky:
    """Light that is not starlight. Intensities are normalised, over the hole's pixels."""

    def __init__(self, bench: Bench) -> None:
        self._view = SkyView(bench)
        self._stacks = [Stack(self._view, band) for band in range(len(bench.bands))]
        # What has been detected, as light in each band's pixels. It is zero for an empty sky.
        self._detected: FloatArray = np.zeros((len(bench.bands), int(bench.hole.sum())))
        self.points = self._detected.copy()  # the point sources' part of it
        self._weight_at_fit = 0.0

    def light(self, commands: FloatArray, band: int) -> FloatArray:
        """[..., actuators] to [..., pixels]: what has been detected."""
        light, stack = self._detected[band], self._stacks[band]
        if not light.any():
            return np.zeros((*commands.shape[:-1], len(light)))
        lost = self._view.phase_variance(commands, band)[..., None] - stack.mean(
            stack.phase_variance
        )
        return np.asarray(light * np.exp(-lost))

    def observe(
        self,
        frames: Measurements,
        band: int,
        fields: ComplexArray,
        kernel: FloatArray,
        patterns: FloatArray | None = None,
    ) -> FloatArray:
        """Add what the mean field does not explain, and return it, with NaN for cosmic rays.

        The star's `fields` are [frames, pixels], and their errors' covariance is
        `kernel[pixels, frames, frames]`. `patterns[causes, pixels]` are of the starlight beside it.
        """
        starlight = abs(fields) ** 2 + np.einsum("pii->ip", kernel)
        known = self.light(frames.commands, band)
        if patterns is not None:
            known = known + self._stacks[band].amounts @ patterns
        noise = frames.variance(starlight + known)
        covariance = intensity_covariance(fields, kernel, noise)
        residuals = frames.intensities - starlight
        hit = cosmic_rays(
            self._view.bench.hole, residuals - known, np.einsum("pii->ip", covariance)
        )
        residuals = np.where(hit, np.nan, residuals)
        self.update(frames.commands, band, residuals, covariance, noise, patterns)
        return residuals

    def update(
        self,
        commands: FloatArray,
        band: int,
        residuals: FloatArray,
        covariance: FloatArray,
        noise: FloatArray,
        patterns: FloatArray | None = None,
    ) -> None:
        """Add one band's frames of a block.

        `residuals[frames, pixels]` is measured light minus expected starlight, NaN where missing.
        `covariance[pixels, frames, frames]` is that of their errors. Of its diagonal,
        `noise[frames, pixels]` is from photons and the detector. The rest is taken to be speckles,
        which neighbouring pixels share and which do not average away from block to block.
        """
        self._stacks[band].add(
            commands, residuals, covariance, noise, 0.0 if patterns is None else patterns
        )

    def set_amounts(self, amounts: FloatArray) -> None:
        """Take this much of each pattern for starlight, in the frames so far as well."""
        for stack in self._stacks:
            stack.amounts[:] = amounts

    def revise(self, band: int) -> None:
        """Solve the sky again, if a band's frames show light that has not been detected."""
        weight = self._weight()
        if weight <= REFIT_GROWTH * self._weight_at_fit:
            return
        sigmas = self._stacks[band].sigmas_beyond(self._detected[band])
        if np.sum(abs(sigmas - np.median(sigmas)) > UNEXPLAINED_SIGMAS) >= UNEXPLAINED_PIXELS:
            solution = Solution(self._view, self._stacks)
            self.points = np.array(
                [_light_of(stack, solution.points, 0.0) for stack in self._stacks]
            )
            image, background = solution.significant()
            found = np.array([_light_of(stack, image, background) for stack in self._stacks])
        elif glow := self._stacks[band].glow_beyond(self._detected[band], UNEXPLAINED_SIGMAS):
            found = self._detected + glow
        else:
            return
        # Early frames can be fitted by large terms that cancel, and only some are significant.
        self._detected, self._weight_at_fit = min(self._detected, found, key=self._misfit), weight

    def map(
        self, learnt: Optics | None = None, peak: float = 1.0, peak_error: float = 0.0
    ) -> SkyMap | None:
        """The planet image and its detections; None before the first usable frame.

        The PSF is that of the `learnt` optics. The star's `peak` has this relative error.
        """
        if not self._weight():
            return None
        view = self._view if learnt is None else self._view.through(learnt)
        return Solution(view, [stack.through(view) for stack in self._stacks]).map(peak, peak_error)

    def incoherent(self) -> FloatArray:
        """[bands, pixels]: the measured light that is not starlight, with its noise."""
        return np.array([stack.excess for stack in self._stacks])

    def state(self) -> Arrays:
        state = {
            f"{band}.{name}": values
            for band, stack in enumerate(self._stacks)
            for name, values in stack.state().items()
        }
        return state | {
            "sky_light": self._detected.copy(),
            "sky_points": self.points.copy(),
            "sky_weight": np.array(self._weight_at_fit),
        }

    def restore(self, state: Arrays) -> None:
        for band, stack in enumerate(self._stacks):
            prefix = f"{band}."
            stack.restore(
                {k.removeprefix(prefix): v for k, v in state.items() if k.startswith(prefix)}
            )
        self.points = np.array(state.get("sky_points", 0 * self.points))
        if "detected" in state:  # format 1 kept an image and a background
            background, self._weight_at_fit = state["levels"].tolist()
            self._detected = np.array(
                [_light_of(s, state["detected"], background) for s in self._stacks]
            )
        else:
            self._detected, self._weight_at_fit = (
                state["sky_light"].copy(),
                float(state["sky_weight"]),
            )

    def _misfit(self, light: FloatArray) -> float:
        if -light.min() > abs(self.incoherent()).max():
            return np.inf
        pairs = zip(self._stacks, light, strict=True)
        return float(sum(np.sum(stack.sigmas_beyond(own) ** 2) for stack, own in pairs))

    def _weight(self) -> float:
        return float(sum(stack.weight.sum() for stack in self._stacks))


def _light_of(stack: Stack, image: FloatArray, background: float) -> FloatArray:
    light = np.full(len(stack.weight), background)
    return light + np.tensordot(image.astype(np.float32), stack.psf(), 2) if image.any() else light
