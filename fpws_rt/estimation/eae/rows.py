"""A block of frames as the few linear measurements that the EAE's filter takes in.

Each frame's pixels are compressed to the combinations that a field in the hole can change.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fpws_rt.arrays import ComplexArray, FloatArray, IntArray
from fpws_rt.estimation.modal import as_real

# A combination of a frame's pixels with less than this share of the best one's information is
# dropped. It is mostly a change of phase, which another probe measures better.
WEAKEST_ROW = 0.05


@dataclass(frozen=True, eq=False)
class Rows:
    """residuals ≈ by_mode · (change of that frame's mode amplitudes) + noise of variance 1."""

    by_mode: FloatArray  # [rows, 2 × modes]
    residuals: FloatArray  # [rows]
    frames: IntArray  # [rows]: the frame that each came from

    def correlated(self, kernel: FloatArray, sigmas: FloatArray) -> FloatArray:
        """The rows' covariance under field errors with this [frames, frames] kernel."""
        scaled = self.by_mode * sigmas
        return np.asarray(scaled @ scaled.T * kernel[np.ix_(self.frames, self.frames)])

    def by_flux(self, amplitudes: ComplexArray) -> FloatArray:
        """[rows, frames]: the rows' change for a relative change of each frame's brightness."""
        response = np.sum(self.by_mode * as_real(amplitudes)[self.frames], axis=1) / 2
        return np.asarray(response[:, None] * (self.frames[:, None] == np.arange(len(amplitudes))))


def compress(
    basis: ComplexArray, fields: ComplexArray, residuals: FloatArray, variance: FloatArray
) -> Rows:
    """Linearise |u|² about `fields`. Those, the residuals and the variance are [frames, pixels]."""
    by_mode, compressed, frames = [], [], []
    weights = ~np.isnan(residuals) / np.sqrt(variance)
    for frame, (field, residual, weight) in enumerate(zip(fields, residuals, weights, strict=True)):
        slopes = as_real((2 * weight * field)[:, None] * basis.conj())
        powers, vectors = linalg.eigh(slopes.T @ slopes, check_finite=False, driver="evd")
        kept = powers > WEAKEST_ROW * powers[-1]
        roots, vectors = np.sqrt(powers[kept]), vectors[:, kept]
        by_mode.append((vectors * roots).T)
        compressed.append(np.nan_to_num(residual) * weight @ slopes @ vectors / roots)
        frames.append(np.full(len(roots), frame))
    return Rows(np.concatenate(by_mode), np.concatenate(compressed), np.concatenate(frames))


def white_innovations(
    covariance: FloatArray, columns: FloatArray, innovations: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Eigenvalues of Zᵀ S⁻¹ Z, and Zᵀ S⁻¹ ν on its eigenvectors."""
    root = linalg.cholesky(covariance, lower=True, check_finite=False)
    white = linalg.solve_triangular(
        root, np.column_stack([innovations, columns]), lower=True, check_finite=False
    )
    gains, vectors = linalg.eigh(white[:, 1:].T @ white[:, 1:], check_finite=False, driver="evd")
    return gains, white[:, 0] @ white[:, 1:] @ vectors
