"""The hole as the rows of a real least-squares problem."""

import numpy as np
from scipy import linalg

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.estimation.modal import as_real


class HoleRows:
    """A field's weighted light is the sum of its rows' squares.

    There are two rows for each mode of each band, which is several times fewer than pixels.
    """

    def __init__(self, roots: FloatArray, bases: list[ComplexArray]) -> None:
        """`roots` are the square roots of the pixels' weights."""
        factors = [linalg.qr(roots[:, None] * basis, mode="economic") for basis in bases]
        self._from_pixels = [roots[:, None] * q.conj() for q, _ in factors]
        self._from_modes = [r.astype(np.complex64) for _, r in factors]
        ends = np.cumsum([2 * len(r) for r in self._from_modes])
        self.bands = [
            slice(end - 2 * len(r), end) for end, (_, r) in zip(ends, factors, strict=True)
        ]

    def field(self, field: ComplexArray) -> FloatArray:
        """[bands, pixels] to [rows]."""
        return np.concatenate(list(map(as_real, map(np.matmul, field, self._from_pixels))))

    def jacobian(self, by_band: list[ComplexArray]) -> FloatArray:
        """[modes, actuators] for each band to [rows, actuators]."""
        return np.vstack([as_real(part, 0) for part in map(np.matmul, self._from_modes, by_band)])
