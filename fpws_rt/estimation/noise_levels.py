"""The sizes of two noises that no bench file states, estimated from the innovations."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fpws_rt.arrays import FloatArray

# Before any frame: the relative error of a predicted change of field, and the source's flicker.
FIRST_MODEL_ERROR = 0.05
FIRST_FLICKER = 0.01
# Neither is believed outside these ranges.
MODEL_ERROR_RANGE = (0.002, 1.0)
FLICKER_RANGE = (1e-4, 0.3)
# The earlier estimate counts as this many degrees of freedom against a block's own.
MODEL_ERROR_INERTIA = 30.0
FLICKER_INERTIA = 10.0
# A block that raises a variance by more than this factor is weighed again with the new one.
REFIT_FACTOR = 1.5
MAX_REFITS = 4


@dataclass(frozen=True)
class NoiseLevels:
    model_error: float = FIRST_MODEL_ERROR  # ε
    flicker: float = FIRST_FLICKER

    def covariance(self, by_model: FloatArray, by_flux: FloatArray) -> FloatArray:
        """R of measurements that are white apart from these two noises."""
        noise = self.model_error**2 * by_model + self.flicker**2 * by_flux @ by_flux.T
        noise[np.diag_indices_from(noise)] += 1
        return np.asarray(noise)

    def refitted(
        self, prior: FloatArray, by_model: FloatArray, by_flux: FloatArray, innovations: FloatArray
    ) -> "NoiseLevels":
        """MacKay's fixed point for the evidence, where S = prior + R.

        A variance v with shape N is scaled by (v·αᵀNα) / (v·tr S⁻¹N), with α = S⁻¹ν: what the
        innovations hold of that shape, over what they should hold.
        """
        levels = self
        for _ in range(MAX_REFITS):
            root = linalg.cholesky(prior + levels.covariance(by_model, by_flux), check_finite=False)
            solved = linalg.cho_solve((root, False), np.column_stack([innovations, by_flux]))
            alpha = solved[:, 0]
            upper, _ = linalg.lapack.dpotri(root, overwrite_c=True)
            trace = 2 * np.sum(upper * by_model) - upper.diagonal() @ by_model.diagonal()
            model = rescaled(
                levels.model_error, alpha @ by_model @ alpha, trace, MODEL_ERROR_INERTIA
            )
            held, due = np.sum((alpha @ by_flux) ** 2), np.sum(by_flux * solved[:, 1:])
            flicker = rescaled(levels.flicker, held, due, FLICKER_INERTIA)
            growth = max(model / levels.model_error, flicker / levels.flicker) ** 2
            levels = NoiseLevels(
                float(np.clip(model, *MODEL_ERROR_RANGE)), float(np.clip(flicker, *FLICKER_RANGE))
            )
            if growth < REFIT_FACTOR:
                break
        return levels


def rescaled(sigma: float, held: float, due: float, inertia: float) -> float:
    return float(sigma * np.sqrt((sigma**2 * held + inertia) / (sigma**2 * due + inertia)))
