"""What the EAE's and the EGF's filters have in common."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Protocol

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray, IntArray
from fpws_rt.estimation.noise.disturbance import Disturbance
from fpws_rt.estimation.noise.levels import NoiseLevels
from fpws_rt.estimation.noise.measurements import Measurements
from fpws_rt.optics.colours import Colours
from fpws_rt.records import Block, Refreshing
from fpws_rt.unknowns.unknowns import Unknowns


@dataclass(frozen=True)
class Innovation:
    """How some frames differed from the filter's prediction."""

    squares: float = 0.0  # νᵀ S⁻¹ ν
    rows: int = 0
    gated_pixels: int = 0
    surprise: float = 0.0  # variance that the field gained beyond what was expected

    def __add__(self, other: "Innovation") -> "Innovation":
        return Innovation(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


class Coefficients(Protocol):
    """A posterior over the shared unknowns θ."""

    @property
    def mean(self) -> FloatArray: ...

    @property
    def variances(self) -> FloatArray: ...

    def variances_of(self, rows: FloatArray) -> FloatArray:
        """Of the combinations [rows, unknowns]."""

    def widen(self, indices: IntArray, variances: FloatArray) -> None: ...


class Core(Protocol):
    """A filter over shared unknowns, and over each band's field at an anchor."""

    colours: Colours
    noise: NoiseLevels

    @property
    def disturbance(self) -> Disturbance:
        """Of the field, where it is even across the hole."""

    @property
    def drift_per_s(self) -> float: ...

    @property
    def unknowns(self) -> Unknowns: ...

    @property
    def anchor(self) -> FloatArray: ...

    @property
    def filter(self) -> Coefficients: ...

    @property
    def model_error(self) -> float:
        """The relative error of a predicted change of field, from every cause."""

    def field(self, band: int) -> tuple[ComplexArray, FloatArray]:
        """[colours, pixels]: the field at the anchor, and its variance."""

    def changes(self, commands: FloatArray, band: int) -> ComplexArray:
        """[commands, colours, pixels]: u(m) − u(m₀)."""

    def probe_images(self, commands: FloatArray, band: int) -> FloatArray:
        """[commands, rows, columns]: about what each adds to the anchor's light, over the frame."""

    def peak(self, band: int) -> float:
        """The star's peak with the mask out, in the filter's units."""

    def own_model(self) -> Arrays:
        """What this core's predictor needs, beyond θ and the field."""

    def pending(self) -> Callable[[], object] | None:
        """As for an `Estimator`."""

    def move_anchor(self, command: FloatArray, elapsed_s: float, optics: Refreshing) -> list[float]:
        """Carry each field to the command that a block holds for this long.

        Returns the variance that model error adds in each band, which is the caller's to add.
        """

    def as_held(self, block: Block) -> Block:
        """After `move_anchor`: with each probe's command as the core's model should take it."""

    def widen_field(self, band: int, variance: float) -> None: ...

    def absorb(
        self, frames: Measurements, band: int, step_variance: float, elapsed_s: float
    ) -> Innovation:
        """Update on one band's frames, from which all light but the mean field's has been taken."""

    def begin_run(self) -> None:
        """Forget how long the bench has been probed, so that the next block teaches in full."""

    def state(self) -> Arrays: ...

    def restore(self, state: Arrays) -> None: ...
