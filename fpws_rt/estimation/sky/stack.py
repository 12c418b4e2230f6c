"""One band's frames, stacked pixel by pixel together with the PSF that each was taken through.

The stack is linear in the sky, and its size does not grow with the number of frames.
"""

import numpy as np

from fpws_rt.arrays import Arrays, FloatArray
from fpws_rt.estimation.sky.view import SkyView

# The PSF is computed afresh once the frames that borrowed it are this far from its command, as a
# weighted rms over the whole stack. What the Strehl ratio leaves of that is about 0.1% of a flux.
PSF_REUSE_RAD = 0.05
# An error in the starlight's variance shifts every pixel alike. Its size, beside one speckle's.
COMMON_SPECKLE_ERROR = 0.5


class Stack:
    def __init__(self, view: SkyView, band: int) -> None:
        self.view, self.band = view, band
        pixels = int(view.bench.hole.sum())
        # Sums over frames, with each pixel's optimal weights.
        self.weight = np.zeros(pixels)
        self.light = np.zeros(pixels)
        self.psf = np.zeros((*view.shape, pixels))
        self.noise_variance = np.zeros(pixels)
        self.speckle_sigma = np.zeros(pixels)  # these errors persist, so they add linearly
        self.phase_variance = np.zeros(pixels)
        # The latest PSF, divided by its Strehl ratio, and how far frames have strayed from it.
        self.latest_psf = np.zeros((*view.shape, pixels), np.float32)
        self.latest_command = np.zeros(view.bench.command_size)
        self.strayed = np.array(np.finfo(float).max)

    def add(
        self, commands: FloatArray, residuals: FloatArray, covariance: FloatArray, noise: FloatArray
    ) -> None:
        """See `Sky.update`."""
        used = (np.isfinite(residuals) & np.isfinite(noise)).T
        pairs = used[:, :, None] & used[:, None, :]
        covariance = np.where(pairs, covariance, np.eye(len(commands)))
        weights = np.linalg.solve(covariance, used[..., None].astype(float))[..., 0]
        weights[~np.isfinite(weights).all(axis=1)] = 0
        total = weights.sum(axis=1)
        if not total.sum() > 0:
            return
        from_noise = np.sum(weights**2 * np.where(used, noise.T, 0), axis=1)
        self.weight += total
        self.light += np.sum(weights * np.where(used, residuals.T, 0), axis=1)
        self.noise_variance += from_noise
        self.speckle_sigma += np.sqrt((total - from_noise).clip(0))
        phase_variances = self.view.phase_variance(commands, self.band)
        self.phase_variance += weights @ phase_variances
        self._add_psfs(commands, weights, np.exp(-phase_variances))

    def _add_psfs(self, commands: FloatArray, weights: FloatArray, strehls: FloatArray) -> None:
        shares, allowed = abs(weights).sum(axis=0), PSF_REUSE_RAD**2 * self.weight.sum()
        borrowed = np.zeros(len(weights))
        apart = self.view.phase_variance(commands - self.latest_command, self.band)
        for frame in np.argsort(-shares, kind="stable"):
            self.strayed += shares[frame] * apart[frame]
            if self.strayed > allowed:
                self.psf += borrowed * self.latest_psf
                self.latest_command = commands[frame].copy()
                self.latest_psf = self.view.psf(commands[frame], self.band)
                self.latest_psf /= strehls[frame]
                self.strayed[...], borrowed[:] = 0, 0
                apart = self.view.phase_variance(commands - self.latest_command, self.band)
            borrowed += weights[:, frame] * strehls[frame]
        self.psf += borrowed * self.latest_psf

    def mean(self, total: FloatArray) -> FloatArray:
        """One of the sums, over the weights; 0 for a pixel that has not been seen."""
        return np.asarray(total / np.where(self.weight > 0, self.weight, np.inf))

    def sigmas_beyond(self, image: FloatArray, background: float) -> FloatArray:
        """[pixels]: by how many of its own sigmas each is brighter than this sky would make it."""
        excess = self.light - background * self.weight - np.tensordot(image, self.psf, 2)
        sigma = np.sqrt(self.noise_variance + self.speckle_sigma**2)
        return np.asarray(excess / np.where(sigma > 0, sigma, np.inf))

    def covariance(self) -> FloatArray:
        """[pixels, pixels]: of the errors of `mean(light)`."""
        speckle = self.mean(self.speckle_sigma)
        correlation = self.view.speckle_correlation(self.band) + COMMON_SPECKLE_ERROR**2
        noise = np.where(self.weight > 0, self.mean(self.mean(self.noise_variance)), 1.0)
        return np.asarray(correlation * np.outer(speckle, speckle) + np.diag(noise))

    def state(self) -> Arrays:
        return {name: v.copy() for name, v in vars(self).items() if isinstance(v, np.ndarray)}

    def restore(self, state: Arrays) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                value[...] = state[name]
