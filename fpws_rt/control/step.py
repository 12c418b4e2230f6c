"""The next mirror shape: the one that minimises the light expected in the hole.

The cost is the light of every state on the nonlinear model, plus the variance that the step itself
adds, plus a price on the planet's light. It is minimised by the chord method: each turn takes the
model's own field, and corrects it with a Jacobian that may be several blocks old. Anderson's
mixing of the turns makes them converge in the weak modes too, where that Jacobian is furthest off.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.control.anderson import Anderson
from fpws_rt.control.freedom import Freedom
from fpws_rt.control.linear import LinearHole
from fpws_rt.estimation.contrast import pixel_weights
from fpws_rt.estimation.interface import Predictor
from fpws_rt.optics.mirror import phase_variances
from fpws_rt.records import Belief

# A step takes up to this many turns. It is done when its cost has stopped falling by this share,
# and is given up if it has not begun to fall after this many.
TURNS, CONVERGED, PATIENCE = 24, 0.01, 8
# Each turn mixes the results of this many before it.
REMEMBERED_TURNS = 6
# The Jacobian is renewed when the mirrors' phase has moved this far from it, in radians rms, or
# the model's error has changed by this factor.
STALE_RAD, STALE_ERROR = 0.06, 2.0
# It is also renewed within a step that leaves this many times the light that it promised.
SHORTFALL = 1.5
# A step that the nonlinear model rejects is tried again with this much more damping.
RETREAT, RETREATS = 3.0, 6
# A limit that is reached is held with this stiffness, over the strongest actuator's reach.
STIFFNESS, MAX_LIMIT_PASSES = 1e3, 8
# A bold step may add this many times the light that it leaves: the next step removes most of it.
BOLDNESS = 300.0
# What a step leaves of that is the model's error squared, which must be below this share of it.
CLEANED = 0.1
# A bolder step must promise a hole that is darker by this share: it spoils the next block's
# unprobed frames, and has the optics updated.
WORTHWHILE = 0.1
# The weights of the added variance that are tried. A step may go this many further than the last.
CAUTIONS, MOST_RUNGS = 3.0 ** -np.arange(12), 2
# The planet's light has a price: 1% of it is worth this many percent of the hole's light at first,
# and one more at this loss, beyond which the price rises as the fifth power of the loss.
LEAST_PRICE, TOLERABLE_LOSS = 0.3, 0.11


@dataclass(frozen=True, eq=False)
class Step:
    command: FloatArray
    states: ComplexArray  # [states, pixels]: every field that is predicted there
    added_variance: float  # that the step adds to the hole's mean intensity
    caution: float = 1.0  # the weight that this variance had
    damping: float = 1.0


@dataclass(frozen=True)
class Outlook:
    """What is to come after a step."""

    variance: float = np.inf  # of the field, that the frames still to come would leave alone
    boldness: float = 0.0  # the step may add this many times the light that it leaves
    caution: float = 1.0  # of the step before
    lasting: float = 0.0  # blocks for which the step's error will stay, where probes are sparse


@dataclass(frozen=True, eq=False)
class _Price:
    """What the planet's loss adds to a step's cost."""

    of_variance: float  # of the mirrors' phase
    of_command: FloatArray


_LAST_STEP = Outlook()


class Stepper:
    def __init__(self, bench: Bench, predictor: Predictor) -> None:
        self.bench, self.predictor, self.freedom = bench, predictor, Freedom(bench)
        self.weights = pixel_weights(bench)
        # The variance of the mirrors' phase for each metre squared, which is the planet's loss.
        self._losses = phase_variances(bench)
        self._linear: LinearHole | None = None
        self._error_then = 0.0

    @property
    def linear(self) -> LinearHole:
        assert self._linear is not None
        return self._linear

    def load(self, belief: Belief) -> None:
        """Adopt a belief's model, and renew the Jacobian if that has gone stale."""
        self.predictor.load(belief)
        if (
            self._linear is None
            or self._linear.parts != self.predictor.parts
            or not 1 / STALE_ERROR < belief.model_error / self._error_then < STALE_ERROR
            or self._is_far(belief.command)
        ):
            self._linearise(belief, belief.command)

    def stay(self, command: FloatArray, added_variance: float = 0.0) -> Step:
        return Step(command, self.predictor.states(command), added_variance)

    def step(self, belief: Belief, outlook: Outlook = _LAST_STEP) -> Step:
        """From the belief last loaded, within the mirrors' limits."""
        start = self.stay(belief.command)
        caution, left = self._caution(belief, start, outlook)
        price = self._price(belief.command, left)
        for _ in range(RETREATS):
            best = self._descend(belief, start, start, caution, price)
            short = self.light(best.states) > SHORTFALL * (
                self._promise(start, best) + caution * best.added_variance
            )
            if best is not start and short and self._is_far(best.command):
                self._linearise(belief, best.command)
                best = self._descend(belief, start, best, caution, price)
            if best is not start:
                return best
            if np.array_equal(self.linear.command, start.command):
                caution *= RETREAT
            else:
                self._linearise(belief, start.command)
        return start

    def light(self, fields: ComplexArray) -> float:
        """The hole's weighted mean of |field|², over all the states or all the bands."""
        return float(np.sum(abs(fields) ** 2 @ self.weights))

    def _promise(self, start: Step, step: Step) -> float:
        """The light that the step would leave, were the hole linear."""
        residuals = self.linear.residuals(start.states)
        return self.linear.outlook(residuals, step.damping)[0]

    def _price(self, command: FloatArray, light: float) -> _Price:
        """For a hole with this much light. The phase variance overstates the planet's loss where
        two mirrors cancel, and is scaled to the model's own loss. It understates the loss where
        the mirrors add to an aberration. As far as the two differ, the model's own slope leads."""
        loss = max(1 - self.predictor.throughput(command), 0.0)
        variance, steep = float(self._losses @ command**2), (loss / TOLERABLE_LOSS) ** 5
        overstated = max(variance / max(loss, TOLERABLE_LOSS), 1.0)
        slope = np.zeros(len(command))
        if loss > TOLERABLE_LOSS:
            by_variance = 2 * self._losses * command / overstated
            missed = -self.predictor.throughput_slope(command) - by_variance
            slope = light * steep * (1 - min(variance, loss) / max(variance, loss)) * missed
        return _Price(light * (LEAST_PRICE + steep) / overstated, slope)

    def _caution(self, belief: Belief, start: Step, outlook: Outlook) -> tuple[float, float]:
        """The weight of the added variance that leaves the darkest hole in the end, and the light
        that a bolder step would still leave.

        A weight of 1 is best for the very next frame. Less reaches the weak modes, but its error
        takes away from what is known of the field, and later frames must make that good. An error
        that lasts for several blocks weighs that much more: their steps go the same way.
        """
        error, residuals = belief.model_error**2, self.linear.residuals(start.states)
        boldness = min(outlook.boldness, max(CLEANED / error, 1.0))
        tried: list[tuple[float, float]] = []
        for caution in CAUTIONS:
            light, cost = self.linear.outlook(residuals, caution * error)
            if tried and error * cost >= boldness * light:
                break
            tried.append((light, error * cost))
        (left, added), noise = np.transpose(tried), np.sum(belief.field_variance @ self.weights)
        final = left + 1 / (1 / (noise + added + 1e-300) + 1 / outlook.variance)
        rung = int(np.argmax(final <= (1 + WORTHWHILE) * final.min()))
        caution = max(CAUTIONS[rung], outlook.caution * CAUTIONS[MOST_RUNGS], outlook.lasting)
        return float(caution), float(left[min(rung + MOST_RUNGS, len(left) - 1)])

    def _descend(
        self, belief: Belief, start: Step, best: Step, caution: float, price: _Price
    ) -> Step:
        """A bold step's second-order light is large, and the next turns remove it, so the cost may
        rise on the way."""
        linear, free, error = self.linear, self.freedom.free, belief.model_error**2
        # The solver's damping stands for the price's curvature too. The pull makes up the rest.
        loss = price.of_variance * float(self._losses.sum() / linear.costs.sum())
        damping, counts = linear.rung(caution * error + loss), free.sum(axis=0)

        def cost(step: Step) -> float:
            planet = price.of_variance * float(self._losses @ step.command**2)
            planet += float(price.of_command @ (step.command - start.command))
            return self.light(step.states) + caution * step.added_variance + planet

        step, costs, lowest = best, [cost(best)], cost(best)
        mixer = Anderson(np.sqrt(linear.costs), REMEMBERED_TURNS)
        move = (step.command - start.command) @ free / counts
        for turn in range(TURNS):
            pull = linear.pull(linear.residuals(step.states), move)
            pull += (damping - caution * error) * linear.costs * move
            pull -= (price.of_variance * self._losses * step.command + price.of_command / 2) @ free
            plain = self._within_limits(start.command, pull, damping)
            move = mixer.next(move, plain)
            if not self.freedom.allows(start.command + free @ move):
                move = plain
            command = start.command + free @ move
            added = error * float(linear.costs @ move**2)
            step = Step(command, self.predictor.states(command), added, caution, damping)
            costs.append(cost(step))
            if costs[-1] < lowest:
                best, lowest = step, costs[-1]
            settled = turn and max(costs[-2:]) < (1 + CONVERGED) * min(costs[-2], lowest)
            if settled or (
                turn >= PATIENCE
                and min(costs[-PATIENCE:]) > (1 - CONVERGED) * min(costs[:-PATIENCE])
            ):
                break
        command = self.bench.enforce(best.command)
        if not np.array_equal(command, best.command):
            best = Step(
                command, self.predictor.states(command), best.added_variance, caution, damping
            )
        return best if cost(best) < cost(start) else start

    def _within_limits(self, anchor: FloatArray, pull: FloatArray, damping: float) -> FloatArray:
        """The best move. Each limit that it would pass is held by a stiff spring, through
        Woodbury's identity, so that nothing is factored again."""
        freedom, linear = self.freedom, self.linear
        at_anchor = freedom.rules @ anchor
        lower, upper = freedom.planning_lower - at_anchor, freedom.planning_upper - at_anchor
        move = unlimited = linear.solve(pull, damping)
        held = np.zeros(len(lower), bool)
        for _ in range(MAX_LIMIT_PASSES):
            values = freedom.moved_rules @ move
            passed = ((values < lower) | (values > upper)) & freedom.binding
            if np.array_equal(passed, held):
                break
            held, move = passed, unlimited
            if held.any():
                rules = freedom.moved_rules[held]
                yields = linear.solve(rules.toarray(), damping)
                compliance = rules @ yields.T + np.eye(len(yields)) / (
                    STIFFNESS * linear.reach.max()
                )
                excess = rules @ unlimited - values.clip(lower, upper)[held]
                move = unlimited - linalg.lu_solve(linalg.lu_factor(compliance), excess) @ yields
        return move

    def _is_far(self, command: FloatArray) -> bool:
        return bool(self._losses @ (command - self.linear.command) ** 2 > STALE_RAD**2)

    def _linearise(self, belief: Belief, command: FloatArray) -> None:
        self._linear = None  # its memory is free for the next
        self._linear = LinearHole(self.predictor, self.freedom, np.sqrt(self.weights), command)
        self._error_then = belief.model_error
