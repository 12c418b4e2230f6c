"""What the EAE's and the EGF's filters have in common."""

from dataclasses import dataclass
from typing import Protocol

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray, IntArray
from fpws_rt.estimation.disturbance import Disturbance
from fpws_rt.estimation.measurements import Measurements
from fpws_rt.estimation.noise_levels import NoiseLevels
from fpws_rt.estimation.unknowns import Unknowns


@dataclass(frozen=True)
class Digest:
    """What some probes said about the filter."""

    squares: float = 0.0  # νᵀ S⁻¹ ν
    rows: int = 0
    gated_pixels: int = 0
    surprise: float = 0.0  # variance that the field gained beyond what was expected

    def __add__(self, other: "Digest") -> "Digest":
        return Digest(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


class Coefficients(Protocol):
    """A posterior over states that begin with the shared unknowns."""

    @property
    def mean(self) -> FloatArray: ...

    @property
    def draws(self) -> FloatArray: ...

    @property
    def variances(self) -> FloatArray: ...

    def widen(self, indices: IntArray, variances: FloatArray) -> None: ...


class Core(Protocol):
    """A filter over shared unknowns, and over each band's field at an anchor."""

    unknowns: Unknowns
    anchor: FloatArray
    noise: NoiseLevels
    disturbance: Disturbance

    @property
    def filter(self) -> Coefficients: ...

    def field(self, band: int) -> tuple[ComplexArray, FloatArray]:
        """Each pixel's field at the anchor, and its variance."""

    def changes(self, commands: FloatArray, band: int) -> ComplexArray:
        """[commands, modes]: u(m) − u(m₀)."""

    def kernel(self, commands: FloatArray, changes: ComplexArray, band: int) -> FloatArray:
        """The covariance of errors in those changes, over ε²."""

    def move_anchor(self, command: FloatArray) -> list[float]:
        """Carry each field and its covariance to a new command.

        Returns the variance that model error adds in each band, which is the caller's to add.
        """

    def widen_field(self, band: int, variance: float) -> None: ...

    def digest(
        self, probes: Measurements, band: int, step_variance: float, elapsed_s: float
    ) -> Digest:
        """Update on one band's probes, from which incoherent light has been taken."""

    def begin_run(self) -> None:
        """Forget how long the bench has been probed, so that the next block teaches in full."""

    def state(self) -> Arrays: ...

    def restore(self, state: Arrays) -> None: ...
