"""The sky that explains the stacks: points, a uniform background, and extended light.

Extended light is a series on the cells with a white prior, whose strength is the likeliest given
the data. It is part of the noise against which a point must stand out, so a disc, or speckles
that the starlight's estimator has understated, raise the sigmas and give no false planet.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from fpws_rt.arrays import FloatArray
from fpws_rt.estimation.sky.extended import Blobs
from fpws_rt.estimation.sky.points import DETECTION_SIGMAS, Responses, on_cells, unresolved
from fpws_rt.estimation.sky.stack import Stack
from fpws_rt.estimation.sky.view import SkyView
from fpws_rt.records import ExtendedSource, Planet, SkyMap

# Strengths of extended light that are tried, as its strongest mode's variance over the noise's.
STRENGTHS = np.r_[0, np.logspace(-1, 9, 60)]
# The image is smoothed no more than for this strength, which keeps it near the PSF's resolution.
IMAGE_STRENGTH = 10.0
WEAKEST_MODE = 1e-9  # over the strongest one's variance; weaker ones hold nothing of a PSF
# A speckle looks like a planet, and its brightness has an exponential tail. It exceeds this many
# of its sigmas about once in 60,000, which is what a detection must do as well.
SPECKLE_SIGMAS = 10.0
# The mirrors' shape adds to aberrations or cancels them, and the real throughput follows. About ten
# low-order modes hold most of both, so they correlate by this much. It is a cautious error for a
# PSF in which some of the aberrations have been learnt.
SHAPE_CORRELATION = 0.3
# A source is reported, and a cell shown, only this near to a pixel of the hole.
REPORTED_LOD = 0.5


class Solution:
    """Works on the few combinations of pixels that the sky can light, with white noise in each.

    The first is a uniform background, and the rest are the principal modes of the cells' light.
    """

    def __init__(self, view: SkyView, stacks: Sequence[Stack]) -> None:
        self.view = view
        parts = zip(*map(_whitened, stacks), strict=True)
        data, uniform, psf = (np.concatenate(part, axis=-1) for part in parts)
        self._uniform = float(np.linalg.norm(uniform))
        background, cells = uniform / self._uniform, psf[view.near_hole]
        modes, variances = _principal_modes(cells - np.outer(cells @ background, background))
        modes = np.vstack([background, modes])
        self._strongest, self._shares = variances[-1], variances / variances[-1]
        self._data, self._psf = modes @ data, np.tensordot(psf, modes, (2, 1))
        self._responses = Responses(view, self._psf)
        self._blobs = Blobs(view, self._psf)
        self._speckle_flux = np.min([_speckle_flux(stack) for stack in stacks], axis=0)
        self._strength, self._evidence = 0.0, 0.0
        self._points, self._sigmas = self._detect()
        weight = sum(stack.weight.sum() for stack in stacks)
        mirrors_rad = np.sqrt(sum(stack.phase_variance.sum() for stack in stacks) / weight)
        self._throughput_error = 2 * SHAPE_CORRELATION * mirrors_rad * view.unknown_phase_rad

    @property
    def points(self) -> FloatArray:
        """The point sources alone, as flux ratios in the cells."""
        return on_cells(self.view, self._points)

    def significant(self) -> tuple[FloatArray, float]:
        """What is detected, as flux ratios in the cells and a uniform normalised intensity."""
        rest, cells = self._data - self._responses.light(self._points), self._responses.near_hole
        image = self.points
        extended = 2 * self._evidence > DETECTION_SIGMAS**2
        if extended:
            series = self._strength / self._strongest * cells @ (self._whitening() ** 2 * rest)
            image[self.view.near_hole] += series
            rest -= series @ cells
        keep = extended or abs(rest[0]) > DETECTION_SIGMAS
        return image, float(keep * rest[0] / self._uniform)

    def map(self, peak: float, peak_error: float) -> SkyMap:
        """Over the star's `peak`, which has this relative error."""
        view, whitening = self.view, self._whitening()
        shown = view.distance_lod(view.cells_lod) <= REPORTED_LOD
        filters = self._psf[shown] * whitening
        information = np.sum(filters**2, axis=1)
        maps = np.full((4, *view.shape), np.nan)
        maps[:2, shown] = [values[shown] for values in self._image()]
        maps[2:, shown] = filters @ (self._data * whitening) / information, information**-0.5
        maps /= peak
        calibration = np.hypot(self._throughput_error, peak_error)
        sigmas = np.hypot(self._sigmas, self._points[:, 0] * calibration)
        planets = [
            Planet(x, y, flux / peak, sigma / peak)
            for (flux, y, x), sigma in zip(self._points.tolist(), sigmas.tolist(), strict=True)
            if view.distance_lod(np.array([y, x])) <= REPORTED_LOD
        ]
        planets.sort(key=lambda planet: -planet.flux_ratio)
        extended = tuple(
            ExtendedSource(x, y, flux / peak, float(np.hypot(sigma, flux * calibration)) / peak)
            for y, x, flux, sigma in self._blobs.found(
                self._data - self._responses.light(self._points)
            )
        )
        return SkyMap(
            view.x_lod, view.y_lod, maps[0], maps[1], maps[2], maps[3], tuple(planets), extended
        )

    def _detect(self) -> tuple[FloatArray, FloatArray]:
        whitening = self._whitening()
        points = self._responses.scaled(whitening).candidates(self._data * whitening)
        points = points[unresolved(self.view, points)]
        points = points[~self._blobs.wider(points, self._responses.scaled(whitening), self._data)]
        while True:
            self._fit_strength(self._data - self._responses.light(points))
            if not len(points):
                return points, np.zeros(0)
            responses = self._responses.scaled(self._whitening())
            points = responses.refine(points, self._data * responses.scale)
            slopes = responses.slopes(points)
            norms = np.linalg.norm(slopes, axis=0).clip(np.finfo(float).tiny)
            gram = (slopes / norms).T @ (slopes / norms) + WEAKEST_MODE * np.eye(len(norms))
            sigmas = (np.sqrt(np.diag(np.linalg.inv(gram))) / norms)[::3]
            speckles = self._speckle_flux[self.view.nearest_cells(points[:, 1:])]
            margins = points[:, 0] / np.maximum(
                DETECTION_SIGMAS * sigmas, SPECKLE_SIGMAS * speckles
            )
            if margins.min() >= 1:
                return points, sigmas
            points = np.delete(points, margins.argmin(), axis=0)

    def _fit_strength(self, rest: FloatArray) -> None:
        excess = np.outer(STRENGTHS, self._shares)
        evidence = np.sum(rest[1:] ** 2 * excess / (1 + excess) - np.log1p(excess), axis=1) / 2
        self._strength, self._evidence = STRENGTHS[evidence.argmax()], evidence.max()

    def _whitening(self) -> FloatArray:
        """Drops the background, and gives noise and extended light together unit variance."""
        return np.asarray(np.r_[0, (1 + self._strength * self._shares) ** -0.5])

    def _image(self) -> tuple[FloatArray, FloatArray]:
        """Each cell's flux ratio and its noise. It is scaled so that a uniform sky is exact."""
        view, cells = self.view, self._responses.near_hole
        damping = self._strongest / max(self._strength, IMAGE_STRENGTH)
        normal = cells.T @ cells + damping * np.eye(cells.shape[1])
        inverse = linalg.cho_solve(linalg.cho_factor(normal), cells.T).T
        inverse /= (inverse @ cells.sum(axis=0))[:, None]
        image, sigma = np.zeros((2, *view.shape))
        image[view.near_hole] = inverse @ (self._data - self._responses.light(self._points))
        sigma[view.near_hole] = np.linalg.norm(inverse, axis=1)
        own = view.nearest_cells(self._points[:, 1:])
        image[own], sigma[own] = image[own] + self._points[:, 0], np.hypot(sigma[own], self._sigmas)
        return image, sigma


def _whitened(stack: Stack) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A stack's light, a uniform background, and its PSF, where the noise is white."""
    root = linalg.cholesky(stack.covariance(), lower=True, check_finite=False)
    psf, usable = stack.psf(), stack.usable
    columns = np.vstack([stack.excess * usable, usable, psf.reshape(-1, len(root))])
    white = linalg.solve_triangular(root, columns.T, lower=True, check_finite=False).T
    return white[0], white[1], white[2:].reshape(psf.shape)


def _speckle_flux(stack: Stack) -> FloatArray:
    """[rows, columns]: the flux ratio of a source as bright as one sigma of the speckles there."""
    psf = stack.psf()
    peaks = psf.max(axis=-1)
    sigmas = stack.speckles[psf.argmax(axis=-1)]
    return np.divide(sigmas, peaks, out=np.full(peaks.shape, np.inf), where=peaks > 0)


def _principal_modes(cells: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Orthonormal [modes, data] that span the light of [cells, data]; their variances, rising."""
    few_cells = len(cells) < cells.shape[1]
    variances, vectors = linalg.eigh(
        cells @ cells.T if few_cells else cells.T @ cells, driver="evd"
    )
    kept = variances > WEAKEST_MODE * variances[-1]
    variances, vectors = variances[kept], vectors[:, kept]
    return (vectors / np.sqrt(variances)).T @ cells if few_cells else vectors.T, variances
