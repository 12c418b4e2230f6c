"""The hole's mean light that is not starlight, beside a bias that changes from frame to frame.

Light grows with the exposure and a bias does not. The bias's scatter is unknown, so the sums are
kept for each of several, and weighed by their evidence.
"""

import numpy as np

from fpws_rt.arrays import Arrays, FloatArray

# The rms of a frame's bias that are tried, in counts.
BIAS_SIGMAS_ADU = np.r_[0, np.logspace(-1.5, 1.5, 13)]
# The bias wanders if one of them is likelier than none by this much, as a natural logarithm.
# That is far beyond chance, since the model's error in the first bright frames can mimic a bias.
WANDER_EVIDENCE = 20.0


class Glow:
    def __init__(self) -> None:
        # For each: Σw, Σw·y, Σw·y², Σ log w, and the same as Σw·y for the model's own error.
        self.sums = np.zeros((5, len(BIAS_SIGMAS_ADU)))

    def add(self, light: float, variance: float, per_adu: float, model_error: float) -> None:
        """One frame's mean. `per_adu` is a count's intensity; `model_error` does not average."""
        weights = 1 / (variance + model_error**2 + (BIAS_SIGMAS_ADU * per_adu) ** 2)
        powers: FloatArray = np.outer([1, light, light**2], weights)
        self.sums += [*powers, np.log(weights), weights * model_error]

    def estimate(self) -> tuple[float, float]:
        """The mean intensity and its sigma; 0 and 0 before any frame."""
        weight, total, *_, errors = self.sums
        if not weight.any():
            return 0.0, 0.0
        means, evidence = total / weight, self._evidence()
        shares = np.exp(evidence - evidence.max())
        shares /= shares.sum()
        mean = float(shares @ means)
        return mean, float(
            np.sqrt(shares @ (1 / weight + (errors / weight) ** 2 + (means - mean) ** 2))
        )

    @property
    def bias_wanders(self) -> bool:
        if not self.sums[0].any():
            return False
        evidence = self._evidence()
        return bool(evidence.max() - evidence[0] > WANDER_EVIDENCE)

    def state(self) -> Arrays:
        return {"glow": self.sums.copy()}

    def restore(self, state: Arrays) -> None:
        self.sums = np.array(state.get("glow", self.sums))

    def _evidence(self) -> FloatArray:
        weight, total, squares, logs, _ = self.sums
        return np.asarray(logs - np.log(weight) - squares + total**2 / weight) / 2
