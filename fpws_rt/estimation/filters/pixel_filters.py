"""One Kalman filter for each pixel, updated a block of frames at a time."""

import math

import numpy as np

from fpws_rt.arrays import FloatArray
from fpws_rt.compiling import kernel_threads
from fpws_rt.estimation.filters import block_update


class PixelFilters:
    """Independent filters of equal size: the diagonal blocks of the paper's regression.

    Only the lower triangle of each covariance is kept, so it cannot lose its symmetry.
    """

    def __init__(self, variances: FloatArray) -> None:
        """Start from zero means, and independent states with `variances[pixels, states]`."""
        self.pixels, self.states = variances.shape
        self.means = np.zeros(variances.shape)
        rows = _whole(self.states, block_update.ROWS)
        self._lower = _on_cache_line((self.pixels, rows, _whole(rows, block_update.COLUMNS)))
        self.variances[:] = variances
        self._cross = np.empty(0)

    @property
    def variances(self) -> FloatArray:
        """[pixels, states]: a writable view of the covariances' diagonals."""
        return np.einsum("pii->pi", self._lower[:, : self.states, : self.states])

    def covariance(self, pixel: int) -> FloatArray:
        """A full copy of one pixel's covariance."""
        lower = self._lower[pixel, : self.states, : self.states]
        return np.tril(lower) + np.tril(lower, -1).T

    def packed(self) -> FloatArray:
        """[pixels, elements]: a copy of the covariances' lower triangles."""
        return np.concatenate([self._lower[:, row, : row + 1] for row in range(self.states)], 1)

    def unpack(self, packed: FloatArray) -> None:
        """Replace the covariances with `packed` ones."""
        rows, columns = np.tril_indices(self.states)
        for lower, elements in zip(self._lower, packed, strict=True):
            lower[rows, columns] = lower[columns, rows] = elements

    def set_leading(self, columns: FloatArray) -> None:
        """Replace the covariances of the first few states with `columns[pixels, states, few]`."""
        few = columns.shape[2]
        self._lower[:, : self.states, :few] = columns
        self._lower[:, :few, : self.states] = columns.transpose(0, 2, 1)

    def update(self, design: FloatArray, innovations: FloatArray, noise: FloatArray) -> FloatArray:
        """Digest a block, and return its normalised innovations.

        `design[pixels, frames, states]` is H, `innovations[pixels, frames]` is measured minus
        predicted (NaN where missing), and `noise[pixels, frames, frames]` is its noise covariance.
        """
        cross, spread = self.project(design)
        spread += noise
        return self.absorb(cross, spread, innovations)

    def blank_design(self, frames: int) -> FloatArray:
        """[pixels, frames, states] to fill and then `project`, which is quickest with this one and
        overwrites it."""
        size = self.pixels * self.states * frames
        if self._cross.size < size:
            self._cross = np.empty(size)
        return self._cross[:size].reshape(self.pixels, self.states, frames).mT

    def project(self, design: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The first half of an update: P·Hᵀ, which the next call overwrites, and H·P·Hᵀ."""
        frames, transposed = design.shape[1], design.mT.flags.c_contiguous
        if transposed:
            design = _checked("design", design.mT, (self.pixels, self.states, frames))
        else:
            design = _checked("design", design, (self.pixels, frames, self.states))
        cross, spread = self.blank_design(frames).mT, np.empty((self.pixels, frames, frames))
        with kernel_threads() as threads:
            block_update.project(self._lower, design, transposed, cross, spread, threads)
        return cross, spread

    def absorb(self, cross: FloatArray, spread: FloatArray, innovations: FloatArray) -> FloatArray:
        """The second half, from P·Hᵀ and H·P·Hᵀ + noise.

        The result has unit variance in an honest filter. It is NaN for a missing measurement, and
        throughout a pixel whose `spread` is not positive; neither changes the filter.
        """
        frames = cross.shape[2]
        cross = _checked("cross", cross, (self.pixels, self.states, frames))
        spread = _checked("spread", spread, (self.pixels, frames, frames))
        innovations = _checked("innovations", innovations, (self.pixels, frames))
        normalised = np.empty(innovations.shape)
        with kernel_threads() as threads:
            block_update.absorb(
                self.means, self._lower, cross, spread, innovations, normalised, threads
            )
        return normalised


def _whole(size: int, step: int) -> int:
    return -(-size // step) * step


def _on_cache_line(shape: tuple[int, ...]) -> FloatArray:
    size, line = math.prod(shape), block_update.CACHE_LINE_BYTES
    spare = np.zeros(size + line // 8)
    return spare[-spare.ctypes.data % line // 8 :][:size].reshape(shape)


def _checked(name: str, array: FloatArray, shape: tuple[int, ...]) -> FloatArray:
    """The array as the kernels need it: they check no bounds, and refuse big-endian data."""
    if array.shape != shape or not array.size:
        raise ValueError(f"{name} has shape {array.shape}, but needs {shape} with no empty axis")
    return np.require(array, np.float64, ["C", "A", "W"])
