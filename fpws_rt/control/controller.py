"""The controller: from each belief, the next mirror shape and the exposures to take there."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fpws_rt.arrays import Arrays, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.control.budget import uncorrected_light, unknown_light
from fpws_rt.control.probes import PAIRS, Probes
from fpws_rt.control.schedule import FIRST_ELECTRONS, Schedule, is_glowing
from fpws_rt.control.shots import block_shots
from fpws_rt.control.step import BOLDNESS, Outlook, Step, Stepper
from fpws_rt.control.verdict import Verdict
from fpws_rt.errors import MismatchError
from fpws_rt.estimation.contrast import contrast_of, scoring_weights, speckle_count
from fpws_rt.estimation.noise.measurements import UNKNOWN_FIELD
from fpws_rt.estimation.registry import make_predictor
from fpws_rt.parallel import shared_cores
from fpws_rt.records import Belief, Outcome, Plan

# A hole this many times brighter than predicted, and than the best, has been lost. No prediction
# counts for more than this many times the best, or the hole could be lost by degrees.
LOST, FORESEEABLE = 30.0, 3.0
# A remainder of the budget below this share of the time spent is not worth a block.
LEAST_REMAINDER = 0.005
# Fields through the Lyot stop have about this many real degrees of freedom for each speckle,
# counting the hole's edge, against two for each pixel.
FREEDOM_PER_SPECKLE = 2.0


class Controller:
    """Chooses probes, exposure times and the next shape. It has nothing to tune."""

    def __init__(self, bench: Bench, estimator: str) -> None:
        self.bench = bench
        self.stepper = Stepper(bench, make_predictor(estimator, bench))
        self._flux = float(np.mean([band.peak_e_per_s for band in bench.bands]))
        share = min(FREEDOM_PER_SPECKLE * speckle_count(bench) / int(bench.hole.sum()), 1.0)
        self.schedule = Schedule(self._photon_variance_s(1.0), share)
        self._best = Outcome(np.zeros(bench.command_size), UNKNOWN_FIELD, UNKNOWN_FIELD)
        self._best_s = 0.0  # the belief's exposure up to which the best hole has been aged
        self._best_spread: float | None = None  # of its contrast, beside the mean field
        self._plans = 0
        self._verdict = Verdict()
        self._step: Step | None = None  # from the belief last seen
        self._seen_blocks, self._boldness = -1, BOLDNESS
        self._caution = 1.0  # of the last step
        self._stuck: set[tuple[str, int, int]] = set()  # already announced
        self._promised = np.inf  # the light that it is to leave
        self._uncorrected: dict[str, float] = {}
        self._block_s = self._probed_s = 0.0

    def plan(self, belief: Belief, remaining_s: float | None = None) -> Plan | None:
        """The next block, within `remaining_s` of exposure; None when that is too little.

        A belief that has been seen before gets more frames at the same centre, cheaply.
        """
        if belief.mismatch:
            raise MismatchError(belief.mismatch)
        schedule = self.schedule
        # Rounding in the caller's sum must never take it over the budget.
        left_s = np.inf if remaining_s is None else remaining_s * (1 - 1e-9)
        if self._step is not None and left_s <= LEAST_REMAINDER * min(
            schedule.spent_s, 10 * self._block_s
        ):
            return None
        note = ""
        is_new = belief.blocks != self._seen_blocks
        if self._step is None or (is_new and (not schedule.dwelling or self._is_lost(belief))):
            schedule.photon_variance_s = self._photon_variance_s(belief.flux)
            with shared_cores():
                self._step, note = self._decide(belief, left_s)
        self._plans += 1
        probes = Probes(self.stepper, self._step.command, self._plans)
        brightest = max(probes.light(probes.tallest_m), 1e-300) * self._flux * belief.flux
        first_s = 2 * PAIRS * len(self.bench.bands) * FIRST_ELECTRONS / brightest
        timing = schedule.timing(belief, first_s, left_s)
        memory_s = min(self._probed_s, self._drift_memory_s(belief))
        shots = block_shots(probes, self._step, belief, timing, left_s, memory_s)
        if not shots:
            return None
        self._block_s = sum(shot.exposure_s for shot in shots)
        self._probed_s += sum(shot.exposure_s for shot in shots if shot.role == "probe")
        schedule.spent_s += self._block_s
        return Plan(self._step.command, shots, schedule.phase, note)

    def finish(self, belief: Belief) -> Outcome:
        """The best hole: one last careful step, unless an earlier hole is darker."""
        if not belief.blocks or belief.mismatch or self._is_lost(belief):
            return self._best
        with shared_cores():
            self.stepper.load(belief)
            self._remember(belief)
            step = self.stepper.step(belief)
            self._uncorrected = uncorrected_light(self.stepper, belief, step)
        contrast = self._contrast(belief, step)
        if contrast[0] <= self._aged(belief):
            self._best = Outcome(step.command, *contrast)
        self._describe_best(belief)
        return self._best

    def best(self) -> Outcome:
        """The darkest hole that has been measured, allowing for drift since."""
        return self._best

    def state(self) -> Arrays:
        best = self._best
        numbers = [best.contrast, best.contrast_sigma, self._best_s, self._plans]
        numbers += [self._block_s, self._probed_s, self._caution, self._boldness]
        return self.schedule.state() | {"best": best.command, "numbers": np.array(numbers, float)}

    def restore(self, state: Arrays) -> None:
        self.schedule.restore(state)
        contrast, sigma, self._best_s, plans, *rest = state["numbers"].tolist()
        self._block_s, self._probed_s, self._caution, self._boldness = rest
        self._best, self._plans = Outcome(np.array(state["best"]), contrast, sigma), int(plans)
        self._step = None

    def _decide(self, belief: Belief, remaining_s: float) -> tuple[Step, str]:
        """The next centre, and anything that the operator should hear of."""
        schedule, stepper = self.schedule, self.stepper
        self._seen_blocks, phase, lost = belief.blocks, schedule.phase, self._is_lost(belief)
        stepper.load(belief)
        if lost:
            return self._recover(belief)
        if belief.blocks:
            self._remember(belief)
        else:
            self._best = replace(self._best, command=belief.command)
        # A bold step's own error is gone a block later, and says nothing of progress.
        added = self._step.added_variance if self._step else 0.0
        variance = float(np.sum(belief.field_variance @ stepper.weights))
        cleaned = max(self._promised - added + variance, belief.contrast - added)
        schedule.observe(belief, min(cleaned, belief.contrast), len(stepper.predictor.parts))
        if not belief.blocks:
            schedule.warm = bool(belief.command.any())
            if not schedule.warm:
                self._verdict.begin()
            return stepper.stay(belief.command), ""
        outlook = Outlook()
        if schedule.phase == "holding":
            outlook = Outlook(lasting=schedule.blocks_remembered(variance))
        elif belief.blocks > 1:  # a step has tested the model
            outlook = Outlook(
                schedule.variance_to_come(belief, remaining_s), self._boldness, self._caution
            )
        step = stepper.step(belief, outlook)
        self._caution, self._uncorrected = step.caution, uncorrected_light(stepper, belief, step)
        self._promised = self._contrast(belief, step)[0] - variance
        self._verdict.stepped(belief.command, belief.contrast, variance, self._promised)
        self._describe_best(belief)
        return step, "; ".join(self._news(belief, phase))

    def _describe_best(self, belief: Belief) -> None:
        budget = self._budget(belief, self._best.contrast)
        throughput = self.stepper.predictor.throughput(self._best.command)
        self._best = replace(self._best, budget=budget, throughput=throughput)

    def _news(self, belief: Belief, earlier_phase: str) -> Iterator[str]:
        if (phase := self.schedule.phase) != earlier_phase:
            held = (
                "digging has stopped paying" if self.schedule.stalled else "drift limits the hole"
            )
            yield (
                f"holding: {held}" if phase == "holding" else f"{phase} from {belief.contrast:.1e}"
            )
        for mirror, row, column in sorted(set(belief.stuck) - self._stuck):
            yield f"{mirror}: the actuator at row {row}, column {column} is stuck"
        self._stuck |= set(belief.stuck)

    def _is_lost(self, belief: Belief) -> bool:
        if self.schedule.phase == "recovering" or belief.blocks < 2:
            return False
        step, best, predicted = self._step, self._aged(belief), np.inf
        if step is not None and np.array_equal(step.command, belief.command):
            predicted = self._promised
        expected = best + min(predicted, FORESEEABLE * best)
        return belief.diverged or not belief.contrast < LOST * expected

    def _recover(self, belief: Belief) -> tuple[Step, str]:
        """Go back to the best known shape and measure it afresh: the bench may have changed."""
        note = (
            f"the hole rose from {self._best.contrast:.1e} to {belief.contrast:.1e}, which the "
            "model did not predict: returning to the best known shape, and digging again"
        )
        self._verdict.lost()
        self.schedule.restart()
        self._caution, self._boldness = 1.0, max(self._boldness / 2, 1.0)  # risk less
        self._probed_s = 0.0
        command = self._best.command
        self._best = Outcome(command, belief.contrast, belief.contrast, self._best.budget)
        return self.stepper.stay(command, belief.contrast), note

    def _remember(self, belief: Belief) -> None:
        """Keep the darker of the belief's hole and the best, as the model now sees that."""
        spread = self._spread(self._best.command)
        revised = spread - (spread if self._best_spread is None else self._best_spread)
        self._best = replace(self._best, contrast=self._best.contrast + revised)
        if self.schedule.phase == "recovering" or belief.contrast <= self._aged(belief):
            self._best = Outcome(belief.command, belief.contrast, belief.contrast_sigma)
            spread = self._spread(belief.command)
        else:
            drifted = self._aged(belief) - self._best.contrast_sigma
            self._best = replace(self._best, contrast=drifted)
        self._best_s, self._best_spread = belief.exposure_s, spread

    def _spread(self, command: FloatArray) -> float:
        """The starlight beside the mean field."""
        predictor = self.stepper.predictor
        beside = np.array(predictor.parts) != "field"
        if not beside.any():
            return 0.0
        return float(
            np.sum(abs(predictor.states(command)[beside]) ** 2 @ scoring_weights(self.bench))
        )

    def _aged(self, belief: Belief) -> float:
        """The most that the best hole's contrast may well be by now."""
        drifted = belief.drift_per_s * max(belief.exposure_s - self._best_s, 0.0)
        return self._best.contrast + self._best.contrast_sigma + drifted

    def _contrast(self, belief: Belief, step: Step) -> tuple[float, float]:
        """That a step is expected to leave, and its sigma."""
        light, mean = abs(step.states) ** 2, np.array(self.stepper.predictor.parts) == "field"
        variance = belief.field_variance + step.added_variance
        return contrast_of(self.bench, light[mean], variance, light[~mean])

    def _photon_variance_s(self, flux: float) -> float:
        excess = self.bench.camera.excess_noise_factor**2
        return excess * len(self.bench.bands) / (self._flux * flux)

    def _drift_memory_s(self, belief: Belief) -> float:
        """The probing time after which drift has undone as much as more photons would add."""
        noise = self.schedule.photon_variance_s * self.schedule.speckle_share
        return float(np.sqrt(noise / max(belief.drift_per_s, 1e-300)))

    def _budget(self, belief: Belief, contrast: float) -> dict[str, float]:
        """The causes of the light that the next step would leave, scaled to this contrast."""
        noise = self.schedule.photon_variance_s * self.schedule.speckle_share
        steady = noise / max(self._probed_s, 1e-300)
        shares = self._uncorrected | unknown_light(self.stepper, belief, steady, self._block_s)
        scale = contrast / max(sum(shares.values()), 1e-300)
        starlight = {cause: scale * light for cause, light in shares.items()}
        return starlight | {"incoherent": belief.incoherent if is_glowing(belief) else 0.0}
