"""The next mirror shape: the one that minimises the light expected in the hole.

The cost is Σ weight·|û(m)|² on the nonlinear model, plus the variance that the step itself adds.
That variance is the only damping.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from fpws_rt.arrays import BoolArray, ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.control.freedom import Freedom
from fpws_rt.control.hole_rows import HoleRows
from fpws_rt.estimation.contrast import pixel_weights
from fpws_rt.estimation.interface import Predictor
from fpws_rt.records import Belief

# Fresh Jacobians for one step, and cheap corrections with each of them.
LINEARISATIONS = 3
CORRECTIONS = 4
# A step is done when a fresh Jacobian lowers its cost by less than this share.
CONVERGED = 0.03
# A step that the nonlinear model rejects is tried again with this much more damping.
RETREAT, RETREATS = 10.0, 5
# An actuator that hardly reaches the hole is damped as if it had this share of the strongest
# one's reach: its effect is the least well known, and its stroke is no less precious.
WEAKEST_DAMPING = 0.05
# A limit that is reached is held with this stiffness, over the strongest actuator's reach.
STIFFNESS = 1e3
MAX_LIMIT_PASSES = 8
# A bold step may add this many times the light that it leaves: the next step removes most of it.
BOLDNESS = 10.0
# Boldness is pointless once the light left is below this share of the field's own variance.
MEASURABLE = 0.05
# Caution changes by this factor at a time, down to this floor.
RUNG, LEAST_CAUTION = 3.0, 1e-4


@dataclass(frozen=True, eq=False)
class Step:
    command: FloatArray
    field: ComplexArray  # predicted there
    added_variance: float  # that the step adds to the hole's mean intensity


class Stepper:
    """Holds the Jacobian and the uncertainty of one belief, and steps from it or a later one."""

    def __init__(self, bench: Bench, predictor: Predictor) -> None:
        self.bench, self.predictor, self.freedom = bench, predictor, Freedom(bench)
        self.roots = np.sqrt(pixel_weights(bench))
        self.rows = HoleRows(self.roots, predictor.bases())
        self._factor: tuple[BoolArray, FloatArray] | None = None
        self.caution, self.boldness = 1.0, BOLDNESS
        # The coefficients last seen, and the covariance of a step that their uncertainty gives.
        self._learnt: tuple[FloatArray, FloatArray] | None = None

    def refresh(self, belief: Belief) -> None:
        """Adopt the belief's model: its Jacobian at the anchor, and the covariance of a step."""
        self.predictor.load(belief)
        self._linearise(belief.command)
        self.reach = self.normal.diagonal().copy()  # intensity for each metre squared
        coefficients = belief.model.get("coefficients", ())
        if self._learnt is None or not np.array_equal(coefficients, self._learnt[0]):
            errors = self.predictor.jacobian_errors(belief.command)
            posterior = np.zeros(self.normal.shape, np.float32)
            for error in errors:
                posterior += _gram(self._stacked(error)) / len(errors)
            self._learnt = np.array(coefficients), posterior
        self.uncertainty = self._learnt[1].astype(float)
        self.jacobian_error = float(
            np.sqrt(self.uncertainty.trace() / self.reach.sum() + belief.model_error**2)
        )
        floor = WEAKEST_DAMPING * self.reach.max()
        self.uncertainty += np.diag(belief.model_error**2 * (self.reach + floor))

    def step(self, belief: Belief, boldly: bool) -> Step:
        """From the belief last refreshed.

        The added variance is weighed by `caution`. A weight of 1 is best for the very next frame.
        While later steps can clean up, less is better, because it reaches the weak modes.
        """
        self.caution = self._boldest_caution(belief) if boldly else 1.0
        best = Step(belief.command, belief.field, 0.0)
        for _ in range(RETREATS):
            self._factor = None
            best = self._descend(belief, best)
            if best.command is not belief.command:
                break
            self.caution *= RETREAT
            self._linearise(belief.command)
        return self._applied(belief, best.command)

    def chasten(self) -> None:
        """After a lost hole, risk less."""
        self.caution, self.boldness = 1.0, max(self.boldness / 2, 1.0)

    def steer(self, belief: Belief) -> Step:
        """A small step with the last step's Jacobian and damping: no new matrix is factored."""
        self.predictor.load(belief)
        move = self._solve(belief, belief.command, belief.field, np.zeros(len(self.reach)))
        return self._applied(belief, belief.command + self.freedom.free @ move)

    def unlimited_light(self, belief: Belief, band: int | None = None) -> float:
        """What the last step's damping would leave, were the mirrors without limits, and were
        this band all that mattered. Linear."""
        at, share = (
            (slice(None), 1) if band is None else (self.rows.bands[band], 1 / len(belief.field))
        )
        rows, field = self.jacobian[at], self.rows.field(belief.field)[at]
        normal = (self.normal if share == 1 else _gram(rows)) + self.caution * self.uncertainty
        move = linalg.cho_solve(linalg.cho_factor(normal, check_finite=False), field @ rows)
        return float(np.sum((field - rows @ move) ** 2) / share)

    def light(self, field: ComplexArray) -> float:
        """The hole's weighted mean of |field|²."""
        return float(np.sum(abs(field * self.roots) ** 2))

    def _boldest_caution(self, belief: Belief) -> float:
        """The least caution whose step adds a tolerable variance, and is still worth taking."""
        field = self.rows.field(belief.field)
        noise = float(np.sum(self.roots**2 * belief.field_variance))
        caution = min(self.caution * RUNG, 1.0)
        lowest = max(caution / RUNG**3, LEAST_CAUTION)

        def outcome(caution: float) -> tuple[float, float]:
            factor = linalg.cho_factor(self.normal + caution * self.uncertainty, check_finite=False)
            move = linalg.cho_solve(factor, field @ self.jacobian, check_finite=False)
            return np.sum((field - self.jacobian @ move) ** 2), move @ self.uncertainty @ move

        left, added = outcome(caution)
        while caution < 1 and added > self.boldness * left:
            caution = min(caution * RUNG, 1.0)
            left, added = outcome(caution)
        while caution / RUNG >= lowest and left > MEASURABLE * noise:
            left, added = outcome(caution / RUNG)
            if added > self.boldness * left:
                break
            caution /= RUNG
        return caution

    def _descend(self, belief: Belief, best: Step) -> Step:
        """Gauss-Newton. A bold step's second-order light is large, and the next turns remove it,
        so the cost may rise on the way."""
        command, field = belief.command, belief.field
        move: FloatArray = np.zeros(len(self.reach))
        lowest = start = self.light(field)
        for turn in range(LINEARISATIONS):
            before = lowest
            if turn:
                self._linearise(command)
            for _ in range(CORRECTIONS):
                move = self._solve(belief, command, field, move)
                command = belief.command + self.freedom.free @ move
                field = self.predictor.field(command)
                added = float(move @ self.uncertainty @ move)
                if (cost := self.light(field) + self.caution * added) < lowest:
                    lowest, best, best_move = cost, Step(command, field, added), move
            if lowest < start:
                if before - lowest < CONVERGED * before:
                    break
                command, field, move = best.command, best.field, best_move
        return best

    def _solve(
        self, belief: Belief, command: FloatArray, field: ComplexArray, move: FloatArray
    ) -> FloatArray:
        """The best move from the anchor within the limits, linearised where `move` led."""
        freedom, stiffness = self.freedom, STIFFNESS * self.reach.max()
        rules, at_anchor = freedom.rules @ freedom.free, freedom.rules @ belief.command
        lower, upper = freedom.planning_lower - at_anchor, freedom.planning_upper - at_anchor
        pull = self.normal @ move - self.rows.field(field) @ self.jacobian
        binding = abs(rules).sum(axis=1) > 0
        values = rules @ move
        for _ in range(MAX_LIMIT_PASSES):
            held = ((values < lower) | (values > upper)) & binding
            if self._factor is None or not np.array_equal(held, self._factor[0]):
                matrix = self.normal + self.caution * self.uncertainty
                walls = sparse.coo_array(rules[held].T @ rules[held])
                matrix[walls.row, walls.col] += stiffness * walls.data
                self._factor = held, linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False)
            walls_pull = stiffness * rules[held].T @ values.clip(lower, upper)[held]
            move = linalg.cho_solve((self._factor[1], False), pull + walls_pull, check_finite=False)
            values = rules @ move
            if np.array_equal(held, ((values < lower) | (values > upper)) & binding):
                break
        return move

    def _applied(self, belief: Belief, command: FloatArray) -> Step:
        """The step as the mirrors would really take it; none, if that would brighten the hole."""
        command = self.bench.enforce(command)
        free = self.freedom.free
        move = (command - belief.command) @ free / free.sum(axis=0)
        field = self.predictor.field(command)
        if not self.light(field) < self.light(belief.field):
            return Step(belief.command, belief.field, 0.0)
        return Step(command, field, float(move @ self.uncertainty @ move))

    def _linearise(self, command: FloatArray) -> None:
        self.jacobian = self._stacked(self.predictor.mode_jacobians(command)).astype(float)
        self.normal, self._factor = _gram(self.jacobian), None

    def _stacked(self, by_band: list[ComplexArray]) -> FloatArray:
        """[rows, degrees of freedom]."""
        return np.asarray(self.rows.jacobian(by_band) @ self.freedom.free.astype(np.float32))


def _gram(rows: FloatArray) -> FloatArray:
    return np.asarray(rows.T @ rows)
