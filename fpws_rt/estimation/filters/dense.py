"""A dense Kalman filter in single precision, which takes many measurements at once.

Its states are in units of their prior, and hold nothing that is measured much better than that:
the field, which is, has a filter of its own. All products are in tiles, shared among the cores.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from fpws_rt.arrays import Arrays, FloatArray, IntArray
from fpws_rt.parallel import each, spans

# Large enough for BLAS to run at full speed, and small enough to share out evenly.
TILE = 400
# Each update adds this share to every variance, the states' and the measurements': more than its
# rounding can take from any direction, so the covariance stays positive.
ROUNDING_GUARD = 2e-6


@dataclass(frozen=True, eq=False)
class Projection:
    """The states' uncertainty as some measurements H see it."""

    cross: FloatArray  # H P
    covariance: FloatArray  # H P Hᵀ, in double precision


class DenseFilter:
    """Mean x and covariance P, which starts as the identity."""

    def __init__(self, size: int) -> None:
        self.mean: FloatArray = np.zeros(size)
        self.covariance: FloatArray = np.eye(size, dtype=np.float32)

    @property
    def variances(self) -> FloatArray:
        return np.array(self.covariance.diagonal(), float)

    def variances_of(self, rows: FloatArray) -> FloatArray:
        cross = rows.astype(self.covariance.dtype) @ self.covariance
        return np.asarray(np.sum(cross * rows, axis=1).clip(0))

    def widen(self, indices: IntArray, variances: FloatArray) -> None:
        """Add independent process noise to some states."""
        self.covariance[indices, indices] += variances

    def grown(self, size: int, places: IntArray) -> "DenseFilter":
        """With these states at `places` among more, which start at their prior."""
        larger = DenseFilter(size)
        larger.mean[places], larger.covariance[np.ix_(places, places)] = self.mean, self.covariance
        return larger

    def project(self, rows: FloatArray) -> Projection:
        cross = product(rows, self.covariance)
        covariance = np.zeros((len(rows),) * 2, np.float32)
        add_symmetric(covariance, cross, rows)
        guard = ROUNDING_GUARD * np.einsum("ij,ij,j->i", rows, rows, self.covariance.diagonal())
        return Projection(cross, covariance + np.diag(guard.astype(float)))

    def absorb(self, seen: Projection, whitener: FloatArray) -> FloatArray:
        """Shrink P for measurements whose innovations ν have the covariance L Lᵀ.

        `whitener` is L⁻¹. With W = L⁻¹ H P, it is P −= Wᵀ W. Returns Wᵀ: the mean is the caller's
        to move, by Wᵀ L⁻¹ ν.
        """
        gain = np.empty(seen.cross.shape[::-1], np.float32)
        lower = whitener.astype(np.float32)

        def whiten(rows: slice) -> None:
            gain[:, rows] = seen.cross[: rows.stop].T @ lower[rows, : rows.stop].T

        each(whiten, spans(len(lower), TILE // 2)[::-1])
        np.fill_diagonal(self.covariance, self.variances * (1 + ROUNDING_GUARD))
        add_symmetric(self.covariance, gain, gain, -1.0)
        return gain

    def state(self) -> Arrays:
        return {"mean": self.mean.copy(), "packed_covariance": pack(self.covariance)}

    def restore(self, state: Arrays) -> None:
        self.mean = np.array(state["mean"])
        self.covariance = unpack(state["packed_covariance"], len(self.mean)).astype(np.float32)


def product(left: NDArray[Any], right: NDArray[Any]) -> NDArray[Any]:
    """left @ right, in tiles of columns."""
    result = np.empty((len(left), right.shape[1]), np.result_type(left, right))
    tiles = spans(right.shape[1], TILE)
    each(lambda at: np.matmul(left, right[:, at], out=result[:, at]), tiles)
    return result


def pack(symmetric: FloatArray) -> FloatArray:
    return np.asarray(lapack.get_lapack_funcs("trttp", [symmetric])(symmetric.T, uplo="L")[0])


def unpack(packed: FloatArray, size: int) -> FloatArray:
    lower, _ = lapack.get_lapack_funcs("tpttr", [packed])(size, packed, uplo="L")
    return np.ascontiguousarray(lower + np.tril(lower, -1).T)


def add_symmetric(total: FloatArray, left: FloatArray, right: FloatArray, sign: float = 1) -> None:
    """total += sign · left @ rightᵀ, which is symmetric: half is computed, and half copied."""

    def tile(at: tuple[slice, slice]) -> None:
        rows, columns = at
        block = left[rows] @ right[columns].T
        if rows == columns:
            block = (block + block.T) / 2
        total[at] += sign * block
        if rows != columns:
            total[columns, rows] = total[at].T

    edges = spans(len(total), TILE)
    each(tile, [(rows, columns) for i, rows in enumerate(edges) for columns in edges[: i + 1]])
