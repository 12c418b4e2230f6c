"""The regression for the unknowns that all pixels share: g, the mirrors' gains and the flux.

They hardly change with time and their prior is the identity, so they are kept as normal
equations, to which thousands of rows add in one symmetric product.
"""

import numpy as np
from scipy import linalg

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray, IntArray
from fpws_rt.estimation.egf.linearise import Whitened
from fpws_rt.parallel import each, spans

# Errors drawn from the posterior, from which each pixel learns how uncertain the shared part is.
ERRORS = 24
PIXELS_AT_ONCE, PIECES_AT_ONCE = 128, 4  # bound the memory that rows and their products take


def normal_equations(
    basis: ComplexArray, slopes: ComplexArray, fields: ComplexArray, whitened: Whitened
) -> tuple[FloatArray, FloatArray]:
    """Hᵀ S⁻¹ H and Hᵀ S⁻¹ ν, for |u|² linearised at `fields[frames, pixels]`.

    `slopes` is [frames, modes, unknowns], on the hole's `basis`.
    """
    size = slopes.shape[-1]
    information, evidence = np.zeros((size, size), order="F"), np.zeros(size)
    parts = np.concatenate([slopes.real, slopes.imag], axis=1)

    def of_pixels(own: slice) -> tuple[FloatArray, FloatArray]:
        along = 2 * fields[:, own, None] * basis[own].conj()
        rows = np.concatenate([along.real, along.imag], axis=2, dtype=parts.dtype) @ parts
        rows = (whitened.whiteners[own] @ rows.transpose(1, 0, 2)).reshape(-1, size)
        return rows.T @ rows, whitened.innovations[own].ravel() @ rows

    pieces = spans(len(basis), PIXELS_AT_ONCE)
    for some in spans(len(pieces), PIECES_AT_ONCE):
        for own_information, own_evidence in each(of_pixels, pieces[some]):
            information += own_information.T
            evidence += own_evidence
    return information, evidence


class SharedRegression:
    def __init__(self, size: int) -> None:
        self.mean = np.zeros(size)
        self._information = np.eye(size, order="F")
        self._widening = np.zeros(size)  # variance that is still to be added
        self._factorise()

    @property
    def variances(self) -> FloatArray:
        return np.asarray(self._variances + self._widening)

    def variances_of(self, rows: FloatArray) -> FloatArray:
        white = linalg.solve_triangular(self._root, rows.T, lower=True, check_finite=False)
        return np.asarray(np.sum(white**2, axis=0) + rows**2 @ self._widening)

    def widen(self, indices: IntArray, variances: FloatArray) -> None:
        """Add independent process noise. It takes effect in `settle`, which is not cheap."""
        self._widening[indices] += variances

    def settle(self) -> None:
        if self._widening.any():
            covariance, _ = linalg.lapack.dpotri(self._root, lower=True)
            root = linalg.cholesky(covariance + np.diag(self._widening), lower=True)
            self._information, _ = linalg.lapack.dpotri(root, lower=True)
            self._widening[:] = 0
            self._factorise()

    def add(self, information: FloatArray, evidence: FloatArray) -> FloatArray:
        """Take in normal equations about the present mean, and return how far it moves."""
        self._information += information
        self._factorise()
        move = linalg.cho_solve((self._root, True), evidence, check_finite=False)
        self.mean = self.mean + move
        return np.asarray(move)

    def state(self) -> Arrays:
        packed, _ = linalg.lapack.dtrttp(self._information, uplo="L")
        return {"mean": self.mean.copy(), "information": packed, "widening": self._widening.copy()}

    def restore(self, state: Arrays) -> None:
        self.mean, self._widening = np.array(state["mean"]), np.array(state["widening"])
        self._information, _ = linalg.lapack.dtpttr(len(self.mean), state["information"], uplo="L")
        self._factorise()

    def _factorise(self) -> None:
        self._root = linalg.cholesky(self._information, lower=True, check_finite=False)
        inverse, _ = linalg.lapack.dtrtri(self._root, lower=True)
        self._variances = np.einsum("ij,ij->j", inverse, inverse)
        # Their products with themselves add up to the covariance, on average.
        white = np.random.default_rng(0).standard_normal((len(self.mean), ERRORS))
        self.errors: FloatArray = inverse.T @ white / np.sqrt(ERRORS)
