"""The sky that explains the stacks: points, a uniform background, and extended light.

Extended light is a series on the cells with a white prior, whose strength is the likeliest given
the data. It is part of the noise against which a point must stand out, so a disc, or speckles
that the starlight's estimator has understated, raise the sigmas and give no false planet.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from fpws_rt.arrays import FloatArray
from fpws_rt.estimation.sky.points import DETECTION_SIGMAS, Responses, on_cells, unresolved
from fpws_rt.estimation.sky.stack import Stack
from fpws_rt.estimation.sky.view import SkyView
from fpws_rt.records import Planet, SkyMap

# Strengths of extended light that are tried, as its strongest mode's variance over the noise's.
STRENGTHS = np.r_[0, np.logspace(-1, 12, 80)]
# The image is smoothed no more than for this strength, which keeps it near the PSF's resolution.
IMAGE_STRENGTH = 10.0
WEAKEST_MODE = 1e-13  # rounding, as a share of the strongest mode's variance
# A source is reported, and a cell shown, only this near to a pixel of the hole.
REPORTED_LOD = 0.5


class Solution:
    def __init__(self, view: SkyView, stacks: Sequence[Stack]):
        self.view = view
        parts = [_whitened(stack) for stack in stacks]
        self._data, self._uniform, self._psf = (
            np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)
        )
        self._cells = self._psf[view.near_hole]
        self._background = self._uniform / np.linalg.norm(self._uniform)
        self._modes, self._variances = _principal_modes(self._flattened(self._cells))
        self._responses = Responses(view, self._psf)
        self.strength, self._evidence = 0.0, 0.0
        self.points, self._sigmas = self._detect()
        # The mirrors cancel aberrations that the known optics lack, so they may raise the real
        # throughput by as much as they lower the model's.
        weight = sum(stack.weight.sum() for stack in stacks)
        self._throughput_error = sum(stack.phase_variance.sum() for stack in stacks) / weight

    def significant(self) -> tuple[FloatArray, float]:
        """What is detected, as flux ratios in the cells and a uniform normalised intensity."""
        rest = self._data - self._responses.light(self.points)
        image = on_cells(self.view, self.points)
        extended = 2 * self._evidence > DETECTION_SIGMAS**2
        if extended:
            filtered = self._whiten(self._whiten(rest))
            series = self.strength / self._variances[-1] * self._cells @ filtered
            image[self.view.near_hole] += series
            rest = rest - series @ self._cells
        level = float(self._background @ rest)
        keep = extended or abs(level) > DETECTION_SIGMAS
        return image, keep * level / float(np.linalg.norm(self._uniform))

    @cached_property
    def map(self) -> SkyMap:
        view = self.view
        shown = view.distance_lod(view.cells_lod) <= REPORTED_LOD
        filters = self._whiten(self._psf[shown])
        information = np.sum(filters**2, axis=1)
        maps = np.full((4, *view.shape), np.nan)
        maps[:2, shown] = [values[shown] for values in self._image()]
        maps[2:, shown] = filters @ self._whiten(self._data) / information, information**-0.5
        planets = [
            Planet(
                float(x),
                float(y),
                float(flux),
                float(np.hypot(sigma, flux * self._throughput_error)),
            )
            for (flux, y, x), sigma in zip(self.points, self._sigmas, strict=True)
            if view.distance_lod(np.array([y, x])) <= REPORTED_LOD
        ]
        planets.sort(key=lambda planet: -planet.flux_ratio)
        return SkyMap(view.x_lod, view.y_lod, maps[0], maps[1], maps[2], maps[3], tuple(planets))

    def _detect(self) -> tuple[FloatArray, FloatArray]:
        flattened = Responses(self.view, self._flattened(self._psf))
        points = flattened.candidates(self._flattened(self._data))
        points = points[unresolved(self.view, points)]
        while True:
            self._fit_strength(self._data - self._responses.light(points))
            if not len(points):
                return points, np.zeros(0)
            responses = Responses(self.view, self._whiten(self._psf))
            points = responses.refine(points, self._whiten(self._data))
            slopes = responses.slopes(points)
            norms = np.linalg.norm(slopes, axis=0).clip(np.finfo(float).tiny)
            gram = (slopes / norms).T @ (slopes / norms) + WEAKEST_MODE * np.eye(len(norms))
            sigmas = (np.sqrt(np.diag(np.linalg.inv(gram))) / norms)[::3]
            significance = points[:, 0] / sigmas
            if significance.min() >= DETECTION_SIGMAS:
                return points, sigmas
            points = np.delete(points, significance.argmin(), axis=0)

    def _fit_strength(self, rest: FloatArray) -> None:
        excess = np.outer(STRENGTHS, self._variances / self._variances[-1])
        power = (self._modes @ self._flattened(rest)) ** 2
        evidence = np.sum(power * excess / (1 + excess) - np.log1p(excess), axis=1) / 2
        self.strength, self._evidence = STRENGTHS[evidence.argmax()], evidence.max()

    def _flattened(self, data: FloatArray) -> FloatArray:
        """Without whatever a uniform background could explain."""
        return np.asarray(data - (data @ self._background)[..., None] * self._background)

    def _whiten(self, data: FloatArray) -> FloatArray:
        """So that the noise and the extended light together have unit variance."""
        data = self._flattened(data)
        kept = (1 + self.strength * self._variances / self._variances[-1]) ** -0.5
        return np.asarray(data + (data @ self._modes.T * (kept - 1)) @ self._modes)

    def _image(self) -> tuple[FloatArray, FloatArray]:
        """Each cell's flux ratio and its noise. It is scaled so that a uniform sky is exact."""
        view, (modes, variances) = self.view, _principal_modes(self._cells)
        damping = variances[-1] / max(self.strength, IMAGE_STRENGTH)
        inverse = self._cells @ modes.T / (variances + damping)
        inverse /= (inverse @ (modes @ self._cells.sum(axis=0)))[:, None]
        image, sigma = np.zeros((2, *view.shape))
        image[view.near_hole] = inverse @ (
            modes @ (self._data - self._responses.light(self.points))
        )
        sigma[view.near_hole] = np.linalg.norm(inverse, axis=1)
        for (flux, y, x), flux_sigma in zip(self.points, self._sigmas, strict=True):
            cell = abs(view.y_lod - y).argmin(), abs(view.x_lod - x).argmin()
            image[cell], sigma[cell] = image[cell] + flux, np.hypot(sigma[cell], flux_sigma)
        return image, sigma


def _whitened(stack: Stack) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A stack's light, a uniform background, and its PSF, where the noise is white."""
    root = linalg.cholesky(stack.covariance(), lower=True)
    psf = stack.mean(stack.psf)
    columns = np.vstack([stack.mean(stack.light), stack.weight > 0, psf.reshape(-1, len(root))])
    white = linalg.solve_triangular(root, columns.T, lower=True).T
    return white[0], white[1], white[2:].reshape(psf.shape)


def _principal_modes(cells: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Orthonormal [modes, data] that span the cells' light, and their variances, rising."""
    if len(cells) >= cells.shape[1]:
        variances, vectors = linalg.eigh(cells.T @ cells, driver="evd")
        return vectors.T, variances.clip(0)
    variances, vectors = linalg.eigh(cells @ cells.T, driver="evd")
    kept = variances > WEAKEST_MODE * variances[-1]
    return (vectors[:, kept] / np.sqrt(variances[kept])).T @ cells, variances[kept]
