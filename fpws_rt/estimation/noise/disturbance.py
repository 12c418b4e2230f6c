"""How much the field changes between blocks without the model knowing: by steps and by drift."""

from collections.abc import Callable

import numpy as np

from fpws_rt.arrays import Arrays, FloatArray

# Hypotheses: a step's error variance over the probes' for an offset as large; and the contrast
# that drift adds each second.
STEP_FACTORS = np.logspace(0, 3, 13)
DRIFTS_PER_S = np.concatenate([[0.0], np.logspace(-15, -6, 55)])
# Log-probability that each decade of either costs beforehand: the calmest account wins a tie.
COST_PER_DECADE = 1.0
# All but this share of that fades as evidence does, or a faint drift would come and go.
LASTING_COST = 0.1
# No one block counts against a hypothesis by more than this, so a bump is not taken for drift.
MAX_COST_PER_BLOCK = 4.0
# Evidence fades by this factor each block, because a bench changes over a night.
MEMORY = 0.99
# From block to block, the natural logarithm of the real variance scatters about a hypothesis by
# this much. A step's error is much the less regular, so it cannot pass for drift.
STEP_SCATTER, DRIFT_SCATTER = 1.0, 0.25
# The variances that a block is asked about, in normalised intensity.
VARIANCES = np.logspace(-16, -1, 181)
_SIGMAS = np.linspace(-2.5, 2.5, 11)
_PRIOR = -COST_PER_DECADE * np.log10(
    np.outer(STEP_FACTORS, (2 * DRIFTS_PER_S / DRIFTS_PER_S[1]).clip(1))
)


class Disturbance:
    """Weighs every pair of hypotheses by the likelihood of each block's innovations."""

    def __init__(self, bands: int = 1) -> None:
        self._share = 1 / bands  # of a block, in each observation: its bands all see the same bump
        self.evidence = (1 - LASTING_COST) * _PRIOR
        # Drift that the filter has not allowed for has built up in its error for this long. It is
        # how a drift too slow for any one block to show is seen.
        self.unallowed_s = 0.0

    @property
    def step_factor(self) -> float:
        return float(STEP_FACTORS[self._best()[0]])

    @property
    def drift_per_s(self) -> float:
        return float(DRIFTS_PER_S[self._best()[1]])

    def expected(self, step_variance: float, elapsed_s: float) -> float:
        """The variance that the field should have gained, in each pixel."""
        return self.step_factor * step_variance + self.drift_per_s * elapsed_s

    def observe(
        self,
        log_likelihood: Callable[[FloatArray], FloatArray],
        step_variance: float,
        elapsed_s: float,
    ) -> float:
        """Learn from one band, and give the variance to add: more than expected if it insists.

        `log_likelihood` gives that of the block's innovations for each of several added variances.
        """
        table, logs = log_likelihood(VARIANCES), np.log(VARIANCES)

        def cost(variances: FloatArray | float, table: FloatArray = table) -> FloatArray:
            at = np.log(np.maximum(variances, VARIANCES[0]))
            return np.asarray(table.max() - np.interp(at, logs, table))

        blurred = np.max(table - ((logs[:, None] - logs) / DRIFT_SCATTER) ** 2 / 2, axis=1)
        steps = np.multiply.outer(np.exp(STEP_SCATTER * _SIGMAS), STEP_FACTORS * step_variance)
        built_up = (DRIFTS_PER_S - self.drift_per_s).clip(0) * self.unallowed_s
        costs = cost(steps[..., None] + DRIFTS_PER_S * elapsed_s + built_up, blurred)
        least = np.min(costs + _SIGMAS[:, None, None] ** 2 / 2, axis=0)
        least = least.clip(max=self._share * MAX_COST_PER_BLOCK)
        self.evidence = MEMORY**self._share * self.evidence - least
        expected = self.expected(step_variance, elapsed_s)
        if cost(expected) < MAX_COST_PER_BLOCK:
            return expected
        return max(expected, float(VARIANCES[table.argmax()]))

    def measured(self, elapsed_s: float, share_left: float) -> None:
        """A block has left this share of the field's variance, and so of its earlier error."""
        self.unallowed_s = (self.unallowed_s + elapsed_s) * min(share_left, 1.0) ** 2

    def forget_steps(self) -> None:
        """The optics have changed. What is known of drift still holds."""
        self.evidence = self.evidence.max(axis=0) + (1 - LASTING_COST) * _PRIOR[:, :1]

    def state(self) -> Arrays:
        return {"disturbance": self.evidence.copy(), "unallowed_s": np.array(self.unallowed_s)}

    def restore(self, state: Arrays) -> None:
        self.evidence = np.array(state["disturbance"])
        self.unallowed_s = float(state["unallowed_s"])

    def _best(self) -> tuple[int, int]:
        return divmod(int((self.evidence + LASTING_COST * _PRIOR).argmax()), len(DRIFTS_PER_S))


def variance_likelihood(
    gains: FloatArray, evidence: FloatArray
) -> Callable[[FloatArray], FloatArray]:
    """The log-likelihood of adding v·Z Zᵀ to white innovations ν, for any v.

    `gains` are the eigenvalues of Zᵀ Z, and `evidence` is Zᵀ ν on its eigenvectors.
    """

    def log_likelihood(variances: FloatArray) -> FloatArray:
        v = variances[:, None]
        widened = (1 + v * gains.clip(0)).clip(1e-12)
        return np.asarray(np.sum(v * evidence**2 / widened - np.log(widened), axis=1) / 2)

    return log_likelihood
