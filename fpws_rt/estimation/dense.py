"""A dense Kalman filter that takes many measurements at once, as symmetric matrix products."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from fpws_rt.arrays import Arrays, FloatArray

# Errors drawn from the posterior and carried along with it. Each gives the controller a whole
# Jacobian's worth of samples, so a few are enough.
DRAWS = 3
# Single precision is twice as fast. It serves while no measurement's predicted variance can be
# more than this many times its noise's, so that rounding stays a few percent of the noise.
SINGLE_RANGE = 3e5
# Each update in single precision adds this share to every variance: more than its rounding can
# take from any direction, so the covariance stays positive.
ROUNDING_GUARD = 1e-6


@dataclass(frozen=True, eq=False)
class Projection:
    """The state's uncertainty as some measurements see it."""

    rows: FloatArray  # H: [measurements, states]
    cross: FloatArray  # P Hᵀ
    covariance: FloatArray  # H P Hᵀ


class DenseFilter:
    """Mean x and covariance P. Only P's lower triangle is kept, so it cannot lose symmetry."""

    def __init__(self, prior_variances: FloatArray) -> None:
        size = len(prior_variances)
        self.mean = np.zeros(size)
        self._lower = np.zeros((size, size), order="F")
        self._random_state = 0
        self.draws = np.zeros((size, DRAWS))
        self.widen(np.arange(size), prior_variances)

    @property
    def variances(self) -> FloatArray:
        return np.array(self._lower.diagonal(), float)

    def covariance(self, at: slice) -> FloatArray:
        """A diagonal block of P."""
        lower = np.tril(self._lower[at, at]).astype(float)
        return np.asarray(lower + np.tril(lower, -1).T)

    def widen(self, indices: np.ndarray, variances: FloatArray) -> None:
        """Add independent process noise to some states."""
        self._lower[indices, indices] += variances
        self.draws[indices] += np.sqrt(variances)[:, None] * self._normal(len(indices))

    def choose_precision(self, white_rows: FloatArray) -> None:
        """Keep P in the least precision that these rows need, if their noise has variance 1."""
        reach = np.einsum("ij,ij,j->i", white_rows, white_rows, self._lower.diagonal()).max()
        self._lower = self._lower.astype("f4" if reach < SINGLE_RANGE else "f8", copy=False)

    def project(self, rows: FloatArray) -> Projection:
        rows = rows.astype(self._lower.dtype, copy=False)
        cross = self._blas("symm")(1.0, self._lower, rows.T, lower=True)
        return Projection(rows, cross, (rows @ cross).astype(float, copy=False))

    def replace(self, at: slice, rows: FloatArray) -> None:
        """Replace the errors of the states `at` by `rows` times those of all. The mean stays."""
        seen = self.project(rows)
        self._lower[at, :] = seen.cross.T
        self._lower[:, at] = seen.cross
        self._lower[at, at] = seen.covariance
        self.draws[at] = rows @ self.draws

    @contextmanager
    def alone(self, at: slice) -> Iterator["DenseFilter"]:
        """Some states as a filter of their own. They come back uncorrelated with the rest."""
        part = DenseFilter(np.zeros(at.stop - at.start))
        part.mean, part.draws = self.mean[at].copy(), self.draws[at].copy()
        part._lower[:], part._random_state = self._lower[at, at], self._random_state
        yield part
        self._lower[at, :] = self._lower[:, at] = 0
        self._lower[at, at], self._random_state = part._lower, part._random_state
        self.mean[at], self.draws[at] = part.mean, part.draws

    def update(self, seen: Projection, noise: FloatArray, innovations: FloatArray) -> float:
        """Take in measurements with noise covariance R. Returns νᵀ S⁻¹ ν; `seen` is used up.

        With S = H P Hᵀ + R = L Lᵀ and W = P Hᵀ L⁻ᵀ: x += W L⁻¹ ν, and P −= W Wᵀ.
        """
        root = linalg.cholesky(seen.covariance + noise, lower=True, check_finite=False)
        jitter = linalg.cholesky(noise, lower=True, check_finite=False) @ self._normal(len(noise))
        solve = self._blas("trsm")
        gain = solve(1.0, root, seen.cross, side=1, lower=True, trans_a=1, overwrite_b=True)
        misfits = np.column_stack([innovations, seen.rows @ self.draws + jitter])
        white = linalg.solve_triangular(root, misfits, lower=True, check_finite=False)
        moves = gain @ white.astype(gain.dtype)
        self.mean = self.mean + moves[:, 0]
        self.draws -= moves[:, 1:]
        if gain.dtype == np.float32:
            np.fill_diagonal(self._lower, self.variances * (1 + ROUNDING_GUARD))
        self._lower = self._blas("syrk")(-1.0, gain, 1.0, self._lower, lower=True, overwrite_c=True)
        return float(white[:, 0] @ white[:, 0])

    def state(self) -> Arrays:
        packed, _ = lapack.get_lapack_funcs("trttp", [self._lower])(self._lower, uplo="L")
        return {
            "mean": self.mean.copy(),
            "packed_covariance": packed,
            "draws": self.draws.copy(),
            "random_state": np.array(self._random_state),
        }

    def restore(self, state: Arrays) -> None:
        self.mean, self.draws = np.array(state["mean"]), np.array(state["draws"])
        packed = state["packed_covariance"]
        self._lower, _ = lapack.get_lapack_funcs("tpttr", [packed])(
            len(self.mean), packed, uplo="L"
        )
        self._random_state = int(state["random_state"])

    def _blas(self, name: str) -> Any:
        return blas.get_blas_funcs(name, [self._lower])

    def _normal(self, rows: int) -> FloatArray:
        """Noise that depends only on how much was drawn before, so that a replay repeats it."""
        self._random_state += 1
        return np.random.default_rng(self._random_state).standard_normal((rows, DRAWS))
