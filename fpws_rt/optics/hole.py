"""The camera's view of the Lyot plane over the dark hole, and the few fields that fit there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from fpws_rt.arrays import BoolArray, ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.optics.grid import Grid, cycles_per_lod
from fpws_rt.optics.propagators import Fraunhofer, Separable

# Modes weaker than this are dropped. Speckles of 1e-4 beside the hole leak 1e-12 through them.
WEAKEST_MODE = 1e-4


class HoleCamera:
    """From the last plane to the hole's pixels, in the order of `frame[bench.hole]`."""

    def __init__(
        self,
        bench: Bench,
        grid: Grid,
        band: int,
        pixels: BoolArray,
        placement: tuple[float, float, float] = (0.0, 0.0, 0.0),
    ) -> None:
        """`placement` moves the star by (y, x) pixels, and gives the image's log magnification."""
        camera, (y_px, x_px, log_size) = bench.camera, placement
        per_m = cycles_per_lod(bench, band) * np.exp(-log_size)
        y_per_m = (camera.y_lod - y_px / camera.px_per_lod) * per_m
        x_per_m = (camera.x_lod - x_px / camera.px_per_lod) * per_m
        rows, columns = pixels.any(axis=1), pixels.any(axis=0)
        self.hole = pixels[np.ix_(rows, columns)]
        self.whole_frame = Fraunhofer(grid, y_per_m, x_per_m)
        self.focus = Separable(self.whole_frame.rows[rows], self.whole_frame.columns[columns])
        # The four pixels around the star, whether or not the frame reaches that far.
        pixel = per_m / camera.px_per_lod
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

    @cached_property
    def readout(self) -> ComplexArray:
        """[modes, pixels], in single precision: takes a field to its modes' amplitudes."""
        return np.ascontiguousarray(self.basis.conj().T, np.complex64)


def hole_modes(camera: HoleCamera, stop: FloatArray, weakest: float = WEAKEST_MODE) -> HoleModes:
    """The singular vectors of the map from a Lyot stop's opening to the hole's pixels."""
    focus, (rows, columns) = camera.focus, np.nonzero(camera.hole)
    # That map's Gram matrix is the transform of |stop|² at each difference of frequencies.
    # Cholesky's method with pivots asks for only as many of its columns as there are modes.
    pixels, power = len(rows), stop**2
    left = np.full(pixels, power.sum())
    root, rank, enough = np.zeros((64, pixels), complex), 0, (weakest / 10) ** 2 * left.max()
    while rank < pixels and left[pivot := left.argmax()] > enough:
        if rank == len(root):
            root = np.vstack([root, np.zeros_like(root)])
        wave = np.outer(focus.rows[rows[pivot]], focus.columns[columns[pivot]])
        column = camera.forward(power * wave.conj())
        root[rank] = (column - root[:rank, pivot].conj() @ root[:rank]) / np.sqrt(left[pivot])
        left -= abs(root[rank]) ** 2
        rank += 1
    basis, singular, _ = linalg.svd(root[:rank].T, full_matrices=False)
    kept = singular > weakest * singular[0]
    strengths = singular[kept] * np.sqrt(pixels / np.sum(singular**2))
    return HoleModes(np.ascontiguousarray(basis[:, kept]), strengths)
