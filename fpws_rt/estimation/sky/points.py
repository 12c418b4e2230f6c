"""Point sources in whitened data: finding them, and telling them from pieces of a disc."""

import copy

import numpy as np
from scipy import interpolate, optimize

from fpws_rt.arrays import BoolArray, FloatArray
from fpws_rt.estimation.sky.view import SkyView

DETECTION_SIGMAS = 5.0
# Candidates are taken down to here, so that a faint disc shows as a chain and not as its brightest
# knot, and a source between cells is not missed.
CANDIDATE_SIGMAS = 3.5
MAX_CANDIDATES = 24  # a sky that needs more is extended
FIT_EVALUATIONS = 8  # each fit starts within a third of a core of its answer
# Candidates within this many resolution elements, and at least this share as bright, are
# neighbours: a resolved source is fitted by a chain of candidates about one element apart.
NEIGHBOUR_RESOLUTIONS = 2.0
NEIGHBOUR_SHARE = 0.3
# Unknown aberrations beat against a PSF's rings. Five sigmas of that light are about their phase
# times the source's flux, over the distance in λ/D to this power.
SIDE_LOBE_EXPONENT = 2.5


class Responses:
    """What a point source anywhere on the grid adds to the data. A *point* is (flux, y, x)."""

    def __init__(self, view: SkyView, by_cell: FloatArray) -> None:
        self.view, self.near_hole = view, by_cell[view.near_hole]
        self.scale: FloatArray = np.ones(by_cell.shape[-1])  # of each datum, in all that follows
        along_y, along_x = _cardinal_splines(view)
        coefficients = np.tensordot(along_y.c, along_x.c @ by_cell, 1)
        self._spline = interpolate.NdBSpline((along_y.t, along_x.t), coefficients, 3)

    def scaled(self, scale: FloatArray) -> "Responses":
        responses = copy.copy(self)
        responses.scale = scale
        return responses

    def light(self, points: FloatArray) -> FloatArray:
        return np.asarray(points[:, 0] @ self._spline(points[:, 1:]) * self.scale)

    def slopes(self, points: FloatArray) -> FloatArray:
        """[data, 3 · points]: the derivative of `light`."""
        places, flux = points[:, 1:], points[:, :1]
        by_y, by_x = (flux * self._spline(places, nu=order) for order in ((1, 0), (0, 1)))
        slopes = np.stack([self._spline(places), by_y, by_x], axis=1) * self.scale
        return slopes.reshape(-1, len(self.scale)).T

    def refine(self, points: FloatArray, data: FloatArray) -> FloatArray:
        """The fluxes and places that fit best, from a close start."""
        if not len(points):
            return points
        view, unit = self.view, np.array([abs(points[:, 0]).max(), 1, 1])
        lower = np.tile([0, view.y_lod[0], view.x_lod[0]], len(points))
        upper = np.tile([np.inf, view.y_lod[-1], view.x_lod[-1]], len(points))
        fitted = optimize.least_squares(
            lambda v: self.light(v.reshape(-1, 3) * unit) - data,
            (points / unit).ravel().clip(lower, upper),
            lambda v: self.slopes(v.reshape(-1, 3) * unit) * np.tile(unit, len(points)),
            bounds=(lower, upper),
            max_nfev=FIT_EVALUATIONS,
        )
        return np.asarray(fitted.x.reshape(-1, 3) * unit)

    def candidates(self, data: FloatArray) -> FloatArray:
        """Points that explain the data, added one at a time at the matched filter's peak."""
        cells, places = self.near_hole * self.scale, self.view.cells_lod[self.view.near_hole]
        norms = np.linalg.norm(cells, axis=1).clip(np.finfo(float).tiny)
        points: FloatArray = np.zeros((0, 3))
        while len(points) < MAX_CANDIDATES:
            sigmas = cells @ (data - self.light(points)) / norms
            peak = sigmas.argmax()
            if sigmas[peak] < CANDIDATE_SIGMAS:
                break
            points = np.vstack([points, [sigmas[peak] / norms[peak], *places[peak]]])
            points = self.refine(points, data)
        return points


def on_cells(view: SkyView, points: FloatArray) -> FloatArray:
    """[rows, columns]: fluxes in the cells that give the same light as the points."""
    along_y, along_x = _cardinal_splines(view)
    return np.asarray(along_y(points[:, 1]).T * points[:, 0] @ along_x(points[:, 2]))


def _cardinal_splines(view: SkyView) -> list[interpolate.BSpline]:
    """Along y and x: from a position to each cell's weight in a cubic interpolation."""
    axes = view.y_lod, view.x_lod
    return [interpolate.make_interp_spline(axis, np.eye(len(axis))) for axis in axes]


def unresolved(view: SkyView, candidates: FloatArray) -> BoolArray:
    """Which candidates stand alone or in a clear pair, and are no side lobe of a brighter one."""
    flux, places = candidates[:, 0], candidates[:, 1:]
    apart = np.linalg.norm(places[:, None] - places, axis=-1) / view.resolution_lod
    np.fill_diagonal(apart, np.inf)
    neighbours = (apart < NEIGHBOUR_RESOLUTIONS) & (flux > NEIGHBOUR_SHARE * flux[:, None])
    count = neighbours.sum(axis=1)
    pair = (count == 1) & np.any(neighbours & (count <= 1) & (apart >= 1), axis=1)
    lobes = flux * view.unknown_phase_rad / apart.clip(1) ** SIDE_LOBE_EXPONENT
    return np.asarray(((count == 0) | pair) & (flux > lobes.max(axis=1, initial=0)))
