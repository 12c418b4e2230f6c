"""Light that is wider than the PSF: a ghost, or a knot in a disc."""

import numpy as np
from scipy import ndimage

from fpws_rt.arrays import BoolArray, FloatArray
from fpws_rt.estimation.sky.points import (
    CANDIDATE_SIGMAS,
    DETECTION_SIGMAS,
    NEIGHBOUR_RESOLUTIONS,
    Responses,
)
from fpws_rt.estimation.sky.view import SkyView

# The sigmas of the Gaussians that are tried, in resolution elements. A narrower one could not be
# told from a point at the limit of detection.
WIDTHS = (0.65, 1.2)
MOST_SOURCES = 4
# A point must fit better than any blob by this much χ². A planet at 5σ does by about 14.
SHARPER = 4.0


class Blobs:
    """What a Gaussian source of unit flux, centred on any cell near the hole, adds to the data."""

    def __init__(self, view: SkyView, by_cell: FloatArray) -> None:
        self.view = view
        cells = np.array(WIDTHS) * view.resolution_lod / view.cell_lod
        blurred = (ndimage.gaussian_filter(by_cell, (w, w, 0), mode="constant") for w in cells)
        self._light = np.concatenate([each[view.near_hole] for each in blurred])
        self._light[:, 0] = 0  # the background is free
        self._norms = np.linalg.norm(self._light, axis=1).clip(np.finfo(np.float32).tiny)
        self._places = np.tile(view.cells_lod[view.near_hole], (len(WIDTHS), 1))

    def wider(self, points: FloatArray, responses: Responses, data: FloatArray) -> BoolArray:
        """Which points a blob would explain as well: in place of one, or of its neighbours too.

        Several points fit a faint blob's noise as well, so each further one must earn its place.
        """
        rest, wider = data * responses.scale - responses.light(points), []
        for point in points:
            near = self._resolutions(self._places, point) < 1
            neighbours = points[self._resolutions(points[:, 1:], point) < NEIGHBOUR_RESOLUTIONS]
            gains = []
            for group in (point[None], neighbours):
                light = rest + responses.light(group)
                sigmas = self._light[near] @ light / self._norms[near]
                own = light @ light - rest @ rest - (len(group) - 1) * CANDIDATE_SIGMAS**2
                gains.append(sigmas.max(initial=0) ** 2 - own)
            wider.append(max(gains) > -SHARPER)
        return np.array(wider, bool)

    def found(self, data: FloatArray) -> list[tuple[float, float, float, float]]:
        """Each significant blob's y, x, flux and sigma."""
        found = []
        for _ in range(MOST_SOURCES):
            sigmas = self._light @ data / self._norms
            best = sigmas.argmax()
            if sigmas[best] < DETECTION_SIGMAS:
                break
            (y, x), sigma = self._places[best].tolist(), float(1 / self._norms[best])
            found.append((y, x, float(sigmas[best] * sigma), sigma))
            data = data - found[-1][2] * self._light[best]
        return found

    def _resolutions(self, places: FloatArray, point: FloatArray) -> FloatArray:
        return np.asarray(np.linalg.norm(places - point[1:], axis=1) / self.view.resolution_lod)
