"""How to spend time: how long each block is, and when to stop digging and observe."""

from dataclasses import dataclass, field

import numpy as np

from fpws_rt.arrays import Arrays
from fpws_rt.records import Belief, Phase

# The first probes collect about this many electrons a pixel: a 1% measurement of their field.
FIRST_ELECTRONS = 3000.0
# Later blocks add this share to the time spent so far. Depth goes as 1/time, so each block then
# improves the hole by the same factor, and a dig's blocks grow only as the logarithm of its length.
GROWTH = 0.3
# A small budget is still cut into at least about 15 blocks by making the first this share of it.
LARGEST_FIRST_SHARE = 0.02
# A camera with short exposures fills a plan long before its block's time is up. A shape is then
# kept until it has had this share of that time, or each bold step would undo the averaging.
DWELL_SHARE = 0.4
# While digging, this share of the time goes on unprobed frames: they check the estimate, and they
# hold nearly all that is known of the planet.
DIGGING_SCIENCE_SHARE = 0.05
# Until this share of the budget is spent they get more, which costs little. They must show any
# jitter, polarisation or leak while there are still steps left to darken it.
EARLY_SHARE, EARLY_SCIENCE_SHARE = 0.2, 0.3
# They get the first of these once most of the light in the hole is not starlight, and so worth
# measuring, and the second while they hint at starlight that the model lacks.
OBSERVING_SCIENCE_SHARE, SEARCHING_SCIENCE_SHARE = 0.3, 0.5
GLOW_SIGMAS = 3.0
# While holding, probes take a share of the time within this range.
PROBE_SHARES = (0.04, 0.16)
# Probes come often enough that drift between them adds this share to the noise that they leave.
LATENESS = 0.15
# With no drift to be seen, the hole is still probed this often, in seconds of exposure.
LONGEST_CYCLE_S = 300.0
# A cycle is at most this many times the one before, in case drift has been underestimated.
CYCLE_GROWTH = 1.5
# Digging has stopped paying when this many times the exposure leaves more than the first share of
# the light; or the second, on a bench that drifts. Over a shorter span, bold steps would hide the
# progress.
SPAN, STALLED, STALLED_BY_DRIFT = 4.0, 0.75, 0.4
# It has not stopped while this share of the light is field that more probes would measure.
UNKNOWN_SHARE = 0.5
# A step looks no further ahead than this many times the exposure so far.
LOOK_AHEAD = 30.0
# A warm start is to give the hole back soon, so it first plans a dig of this many times its first
# block's exposure. Bold steps would otherwise keep the hole bright until the budget's end is near.
RETURN_BLOCKS = 20.0
# No verdict on that before this many blocks, nor on drift before it has lasted this many.
FEWEST_BLOCKS, DRIFTING_BLOCKS = 14, 3
# The optics are still being learnt while the Jacobian's error falls by this factor a block.
LEARNING_RATE = 0.85


def is_glowing(belief: Belief) -> bool:
    """Whether the hole surely holds light that is not starlight."""
    return belief.incoherent > GLOW_SIGMAS * belief.incoherent_sigma


@dataclass(frozen=True)
class Timing:
    """Seconds for one block, over all bands."""

    probing_s: float
    science_s: float


@dataclass
class Schedule:
    """`photon_variance_s` is a pixel's variance of field after one second of probing."""

    photon_variance_s: float
    # The share of that which survives a fit to the fields that can come through the Lyot stop.
    speckle_share: float
    phase: Phase = "learning"
    spent_s: float = 0.0  # since this dig began
    wanted_s: float = 0.0  # for the last block, whatever the camera allowed
    probing_s: float = np.inf  # of that
    stepped_s: float = 0.0  # what had been spent at the last step
    jacobian_error: float = np.inf
    drifting_blocks: int = 0
    stalled: bool = False
    states: int = 0
    warm: bool = False  # whether the dig began from an earlier one's hole
    history: list[tuple[float, float]] = field(default_factory=list)  # spent_s, best contrast

    def observe(self, belief: Belief, contrast: float, states: int) -> None:
        """Move between phases on a new belief, from which this contrast is in reach. The model
        has this many states: a new one is light to dig that no earlier contrast counted."""
        if 0 < self.states < states:
            self.history, self.stalled = [], False
        self.states, self.stepped_s = max(states, self.states), self.spent_s
        learning = belief.model_error < LEARNING_RATE * self.jacobian_error
        self.jacobian_error = belief.model_error
        if not belief.blocks:
            return
        block_s = GROWTH * self.spent_s
        drifting = belief.drift_per_s * block_s**2 > self.photon_variance_s * self.speckle_share
        self.drifting_blocks = self.drifting_blocks + 1 if drifting else 0
        drifts = self.drifting_blocks >= DRIFTING_BLOCKS
        known = bool(belief.field_variance.mean() < UNKNOWN_SHARE * contrast)
        self.stalled = self.stalled and known
        if self.phase != "holding":
            lowest = min([contrast, *(earlier for _, earlier in self.history[-1:])])
            self.history.append((self.spent_s, lowest))
            times, contrasts = np.array(self.history).T
            left = lowest / contrasts[times <= self.spent_s / SPAN].min(initial=np.inf)
            drifts = drifts and bool(left > STALLED_BY_DRIFT)
            judged = not drifts and len(times) >= FEWEST_BLOCKS
            self.stalled = judged and known and bool(left > STALLED)
        if self.stalled or drifts:
            self.phase = "holding"
        elif not (self.phase == "learning" and learning):
            self.phase = "digging"

    @property
    def dwelling(self) -> bool:
        """Whether the present shape is to be probed further before the next step."""
        brief = self.spent_s - self.stepped_s < DWELL_SHARE * GROWTH * self.stepped_s
        return brief and self.phase != "holding"

    def restart(self) -> None:
        """The hole was lost: dig again, from short exposures."""
        self.phase, self.spent_s, self.stepped_s, self.history = "recovering", 0.0, 0.0, []
        self.drifting_blocks, self.stalled = 0, False

    def timing(self, belief: Belief, first_s: float, remaining_s: float) -> Timing:
        """`first_s` is what the brightest probes need for FIRST_ELECTRONS."""
        if self.phase == "holding":
            block_s, probe_share = self._cycle(belief)
            block_s = min(block_s, CYCLE_GROWTH * self.wanted_s)
        else:
            first_s = min(first_s, LARGEST_FIRST_SHARE * (self.spent_s + remaining_s))
            block_s = max(first_s, GROWTH * self.spent_s)
            probe_share = 1 - DIGGING_SCIENCE_SHARE
            if belief.unexplained:
                probe_share = 1 - SEARCHING_SCIENCE_SHARE
            elif is_glowing(belief) and belief.incoherent > belief.contrast:
                probe_share = 1 - OBSERVING_SCIENCE_SHARE
            elif belief.blocks and self.spent_s < min(EARLY_SHARE * remaining_s, LONGEST_CYCLE_S):
                probe_share = 1 - EARLY_SCIENCE_SHARE
        self.wanted_s, self.probing_s = block_s, block_s * probe_share
        if remaining_s < 1.5 * block_s:
            block_s = remaining_s
        return Timing(block_s * probe_share, block_s * (1 - probe_share))

    def variance_to_come(self, belief: Belief, remaining_s: float) -> float:
        """Of the field, from the rest of this dig's frames alone; no less than drift allows."""
        noise = self.photon_variance_s * self.speckle_share
        seconds = min(remaining_s, LOOK_AHEAD * self.spent_s)
        if self.warm and self.history:
            returning_s = RETURN_BLOCKS * self.history[0][0] - self.spent_s
            seconds = min(seconds, returning_s) if returning_s > 0 else seconds
        return max(noise / max(seconds, 1e-300), float(np.sqrt(noise * belief.drift_per_s)))

    def blocks_remembered(self, variance: float) -> float:
        """How many blocks like the last it takes to measure the field to this variance."""
        return self.photon_variance_s * self.speckle_share / max(self.probing_s * variance, 1e-300)

    def state(self) -> Arrays:
        numbers = [self.spent_s, self.wanted_s, self.jacobian_error]
        numbers += [self.drifting_blocks, self.stalled]
        return {
            "phase": np.array(_PHASES.index(self.phase)),
            "schedule": np.array(numbers, float),
            "warm": np.array(self.warm),
            "history": np.array(self.history, float).reshape(-1, 2),
        }

    def restore(self, state: Arrays) -> None:
        self.phase = _PHASES[int(state["phase"])]
        *times, self.jacobian_error, drifting, stalled = state["schedule"].tolist()
        self.spent_s, self.wanted_s = times
        self.warm = bool(state.get("warm", False))
        self.drifting_blocks, self.stalled = int(drifting), bool(stalled)
        self.history = [(spent_s, contrast) for spent_s, contrast in state["history"].tolist()]

    def _cycle(self, belief: Belief) -> tuple[float, float]:
        """Seconds from probes to probes, and their share of the time.

        Probing for a share d of the time against drift q leaves a variance √(q·n/d), where n is
        the variance after one second. The share is the least that keeps this below the light
        which no probing removes.
        """
        drift, noise = belief.drift_per_s, self.photon_variance_s * self.speckle_share
        longest_s = min(LONGEST_CYCLE_S, GROWTH * self.spent_s)
        if not drift:
            return longest_s, PROBE_SHARES[0]
        floor = self.history[-1][1] if self.stalled else 0.0
        share = float(np.clip(drift * noise / max(LATENESS * floor, 1e-30) ** 2, *PROBE_SHARES))
        level = max(np.sqrt(drift * noise / share), LATENESS * floor)
        return float(min(2 * LATENESS * level / drift, longest_s)), share


_PHASES: tuple[Phase, ...] = ("learning", "digging", "holding", "recovering")
