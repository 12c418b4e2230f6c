"""What every estimator offers."""

from collections.abc import Callable
from typing import Protocol

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray
from fpws_rt.records import Belief, Block, Findings


class Estimator(Protocol):
    """Learns from blocks of frames. The same blocks always give the same result."""

    def belief(self) -> Belief:
        """The estimate now; before any block, the prior at the flat command."""

    def update(self, block: Block) -> Belief:
        """Digest a block, and move the anchor to its centre."""

    def pending(self) -> Callable[[], object] | None:
        """The update of the optics that was last begun and is not yet adopted. Another thread may
        call it meanwhile; if none does, the block that adopts it will."""

    def findings(self) -> Findings:
        """Surfaces, gains and the planet image."""

    def state(self) -> Arrays:
        """A copy of everything needed to carry on."""

    def restore(self, state: Arrays) -> None:
        """Carry on from `state()` of the same kind of estimator on the same bench."""

    def inherit(self, state: Arrays, elapsed_s: float) -> None:
        """Start a new run from an earlier one's optics and anchor, widened for the time passed."""


class Predictor(Protocol):
    """An estimator's model of the bench, rebuilt from a belief wherever it is needed."""

    parts: list[str]  # of each state: "field" for a colour's mean field, or else its cause

    def load(self, belief: Belief | None) -> None:
        """Adopt a belief's coefficients and anchor; or, with none, be the bench as drawn."""

    def frame(self, command: FloatArray, band: int) -> FloatArray:
        """All of a band's starlight on the calibrated frame. Only the hole is anchored."""

    def field(self, command: FloatArray) -> ComplexArray:
        """[bands, hole pixels] at a command, with the mirror's phase not linearised."""

    def jacobian(self, command: FloatArray) -> ComplexArray:
        """[bands, hole pixels, actuators]: field for each metre of surface, at a command."""

    def states(self, command: FloatArray) -> ComplexArray:
        """[states, hole pixels]: fields whose intensities add up to all the bands' starlight."""

    def bases(self) -> list[ComplexArray]:
        """For each state, [hole pixels, modes]: orthonormal fields that span every change."""

    def mode_jacobians(self, command: FloatArray) -> list[ComplexArray]:
        """The states' Jacobians on those bases, each [modes, actuators]."""

    def creeps(self) -> FloatArray:
        """[mirrors]: the share of each move that arrives late."""

    def throughput(self, command: FloatArray) -> float:
        """A planet's peak in the middle of the hole, over its peak with flat mirrors."""

    def throughput_slope(self, command: FloatArray) -> FloatArray:
        """[actuators]: the derivative of `throughput`."""
