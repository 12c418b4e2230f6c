"""The camera's view of the Lyot plane over the dark hole, and the few fields that fit there."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.optics.grid import Grid
from fpws_rt.optics.propagators import Fraunhofer

# Modes weaker than this are dropped. Speckles of 1e-4 beside the hole leak 1e-12 through them.
WEAKEST_MODE = 1e-4


class HoleCamera:
    """From the last plane to the hole's pixels, in the order of `frame[bench.hole]`."""

    def __init__(self, bench: Bench, grid: Grid, band: int) -> None:
        per_m = bench.reference_wavelength_m / bench.bands[band].wavelength_m / bench.diameter_m
        y_per_m, x_per_m = bench.camera.y_lod * per_m, bench.camera.x_lod * per_m
        rows, columns = bench.hole.any(axis=1), bench.hole.any(axis=0)
        self.hole = bench.hole[np.ix_(rows, columns)]
        self.focus = Fraunhofer(grid, y_per_m[rows], x_per_m[columns])
        self.whole_frame = Fraunhofer(grid, y_per_m, x_per_m)
        # The four pixels around the star, whether or not the frame reaches that far.
        pixel = per_m / bench.camera.px_per_lod
        near_y, near_x = (axis[0] % pixel - [0, pixel] for axis in (y_per_m, x_per_m))
        self.core = Fraunhofer(grid, near_y, near_x)

    def forward(self, fields: ComplexArray) -> ComplexArray:
        return np.asarray(self.focus.forward(fields)[..., self.hole])

    def adjoint(self, pixels: ComplexArray) -> ComplexArray:
        images = np.zeros((*pixels.shape[:-1], *self.hole.shape), pixels.dtype)
        images[..., self.hole] = pixels
        return self.focus.adjoint(images)


@dataclass(frozen=True, eq=False)
class HoleModes:
    """An orthonormal basis for any field in the hole that has come through the Lyot stop.

    A camera oversamples that field, so there are several times fewer modes than pixels.
    """

    basis: ComplexArray  # [pixels, modes]
    # Each mode's rms amplitude in a white speckle field whose mean intensity is 1.
    strengths: FloatArray


def hole_modes(camera: HoleCamera, stop: FloatArray) -> HoleModes:
    """The singular vectors of the map from a Lyot stop's opening to the hole's pixels."""
    focus = camera.focus
    # The Gram matrix of that map is the transform of |stop|² at each difference of frequencies.
    pair_y = focus.rows[:, None, :] * focus.rows.conj()
    pair_x = focus.columns[:, None, :] * focus.columns.conj()
    lags = np.einsum("abi,ij,cdj->abcd", pair_y, stop**2, pair_x, optimize=True)
    rows, columns = np.nonzero(camera.hole)
    gram = lags[rows[:, None], rows, columns[:, None], columns]
    # A pivoted Cholesky factor finds the rank without decomposing the whole matrix.
    factor, pivots, rank, _ = linalg.lapack.zpstrf(
        gram, lower=True, tol=(WEAKEST_MODE / 10) ** 2 * gram[0, 0].real
    )
    root = np.tril(factor[:, :rank])[np.argsort(pivots)]
    basis, singular, _ = linalg.svd(root, full_matrices=False)
    kept = singular > WEAKEST_MODE * singular[0]
    strengths = singular[kept] * np.sqrt(len(rows) / np.sum(singular**2))
    return HoleModes(np.ascontiguousarray(basis[:, kept]), strengths)
