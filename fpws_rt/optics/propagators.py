"""Linear steps between planes, each with its adjoint.

All act on the last two axes of a batch, and keep its precision.
"""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np
from scipy import fft, linalg

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.compiling import cached
from fpws_rt.optics.grid import Grid

# On a grid up to this size, matrix products are quicker than Fourier transforms.
MOST_MATRIX_SAMPLES = 80


class Propagator(Protocol):
    def forward(self, fields: ComplexArray) -> ComplexArray: ...

    def adjoint(self, fields: ComplexArray) -> ComplexArray: ...


class _InEitherPrecision(ABC):
    """Applies one array forward and another back, in the precision of the fields."""

    def __init__(self, forward: ComplexArray, adjoint: ComplexArray) -> None:
        self._forward, self._adjoint = (
            {dtype: values.astype(dtype, order="C") for dtype in map(np.dtype, ("c8", "c16"))}
            for values in (forward, adjoint)
        )

    def forward(self, fields: ComplexArray) -> ComplexArray:
        return self._apply(fields, self._forward[np.result_type(fields, np.complex64)])

    def adjoint(self, fields: ComplexArray) -> ComplexArray:
        return self._apply(fields, self._adjoint[np.result_type(fields, np.complex64)])

    @staticmethod
    @abstractmethod
    def _apply(fields: ComplexArray, values: ComplexArray, /) -> ComplexArray: ...


class Convolution(_InEitherPrecision):
    """Multiplies the spectrum by `transfer`, padding the field to its size with zeros."""

    def __init__(self, transfer: ComplexArray) -> None:
        super().__init__(transfer, transfer.conj())

    @staticmethod
    def _apply(fields: ComplexArray, transfer: ComplexArray) -> ComplexArray:
        rows, columns = fields.shape[-2:]
        size = len(transfer)
        # One axis at a time, so that rows of padding are never transformed.
        spectrum = fft.fft(fft.fft(fields, size, axis=-2), size, axis=-1, overwrite_x=True)
        spectrum *= transfer
        cropped = fft.ifft(spectrum, axis=-1, overwrite_x=True)[..., :columns]
        return np.ascontiguousarray(fft.ifft(cropped, axis=-2, overwrite_x=True)[..., :rows, :])


class Separable:
    """One matrix along y, and one along x."""

    def __init__(self, rows: ComplexArray, columns: ComplexArray) -> None:
        self.rows, self.columns = rows, columns

    def forward(self, fields: ComplexArray) -> ComplexArray:
        return sandwich(self.rows, fields, self.columns)

    def adjoint(self, fields: ComplexArray) -> ComplexArray:
        return sandwich(self.rows.conj().T, fields, self.columns.conj().T)


class Centrosymmetric(_InEitherPrecision):
    """One matrix along both axes, of even size, which looks the same turned by half a turn.

    It keeps a field's even and odd parts apart, and so costs half of what `Separable` does.
    """

    def __init__(self, matrix: ComplexArray) -> None:
        half = len(matrix) // 2
        near, far = matrix[:half, :half], matrix[:half, : half - 1 : -1]
        parts = np.array([near + far, near - far]) / 2
        super().__init__(parts, parts.conj().mT)

    @staticmethod
    def _apply(fields: ComplexArray, matrices: ComplexArray) -> ComplexArray:
        half = matrices.shape[1]
        batch = np.require(fields.reshape(-1, 2 * half, 2 * half), matrices.dtype, ["C", "W"])
        parts = _split_parities(batch)
        along_x = parts.reshape(2, -1, half) @ matrices.mT
        np.matmul(matrices, along_x.reshape(parts.shape), out=parts)
        return np.asarray(_join_parities(parts).reshape(fields.shape))


class Fraunhofer(Separable):
    """A matrix Fourier transform from a pupil to any grid of spatial frequencies (in 1/m)."""

    def __init__(self, grid: Grid, y_per_m: FloatArray, x_per_m: FloatArray) -> None:
        super().__init__(
            *(np.exp(-2j * np.pi * np.outer(f, grid.axis_m)) for f in (y_per_m, x_per_m))
        )


class Ramp:
    """A tilt, which moves the image by these spatial frequencies (in 1/m)."""

    def __init__(self, grid: Grid, y_per_m: float, x_per_m: float) -> None:
        self.phasor = np.outer(*(np.exp(2j * np.pi * f * grid.axis_m) for f in (y_per_m, x_per_m)))

    def forward(self, fields: ComplexArray) -> ComplexArray:
        return np.asarray(fields * self.phasor.astype(fields.dtype, copy=False))

    def adjoint(self, fields: ComplexArray) -> ComplexArray:
        return np.asarray(fields * self.phasor.conj().astype(fields.dtype, copy=False))


def fresnel_step(grid: Grid, wavelength_m: float, distance_m: float) -> Propagator:
    """Propagation along the collimated beam: the spectrum gains exp(−jπλz·f²)."""
    frequency = fft.fftfreq(grid.samples, grid.sample_m)
    chirp = np.exp(-1j * np.pi * wavelength_m * distance_m * frequency**2)
    if grid.samples > MOST_MATRIX_SAMPLES or grid.samples % 2:
        return Convolution(np.outer(chirp, chirp))
    return Centrosymmetric(linalg.circulant(fft.ifft(chirp)))


def sandwich(rows: ComplexArray, fields: ComplexArray, columns: ComplexArray) -> ComplexArray:
    """rows · field · columnsᵀ for each field of a batch."""
    rows, columns = (matrix.astype(fields.dtype, copy=False) for matrix in (rows, columns))
    half = fields.reshape(-1, fields.shape[-1]) @ columns.T
    return np.asarray(rows @ half.reshape(*fields.shape[:-1], len(columns)))


@cached
def _split_parities(fields: ComplexArray) -> ComplexArray:
    """[even or odd in x, fields, even or odd in y, y, x], over the first quadrant."""
    half, last = fields.shape[1] // 2, fields.shape[1] - 1
    parts = np.empty((2, len(fields), 2, half, half), fields.dtype)
    for n in range(len(fields)):
        for i in range(half):
            top, bottom = fields[n, i], fields[n, last - i]
            for j in range(half):
                a, b, c, d = top[j], top[last - j], bottom[j], bottom[last - j]
                parts[0, n, 0, i, j], parts[0, n, 1, i, j] = a + b + (c + d), a + b - (c + d)
                parts[1, n, 0, i, j], parts[1, n, 1, i, j] = a - b + (c - d), a - b - (c - d)
    return parts


@cached
def _join_parities(parts: ComplexArray) -> ComplexArray:
    """The adjoint of `_split_parities`, and four times its inverse."""
    half, last = parts.shape[3], 2 * parts.shape[3] - 1
    fields = np.empty((parts.shape[1], 2 * half, 2 * half), parts.dtype)
    for n in range(len(fields)):
        for i in range(half):
            top, bottom = fields[n, i], fields[n, last - i]
            for j in range(half):
                a, b = parts[0, n, 0, i, j], parts[1, n, 0, i, j]
                c, d = parts[0, n, 1, i, j], parts[1, n, 1, i, j]
                top[j], top[last - j] = a + b + (c + d), a - b + (c - d)
                bottom[j], bottom[last - j] = a + b - (c + d), a - b - (c - d)
    return fields
