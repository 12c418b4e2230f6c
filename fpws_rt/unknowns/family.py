"""What a family of unknowns offers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray, IntArray
from fpws_rt.optics.errors import OpticalErrors
from fpws_rt.optics.grid import EDGE_SUBSAMPLES
from fpws_rt.optics.model import Optics
from fpws_rt.optics.response import Change, Response
from fpws_rt.records import Adjustment

Slopes = Callable[[Response], ComplexArray]
"""From a few modes' response to [modes, unknowns]: their derivative for each unknown."""
Effect = tuple[str, FloatArray]
"""An entry's key, and [its numbers, unknowns]: the derivative of its change for each unknown."""

# The finest step in which an edge is drawn, in samples.
EDGE_STEP = 1 / EDGE_SUBSAMPLES


class Family(Protocol):
    """Unknowns of one kind. Values are in physical units, and 0 for the bench as drawn."""

    sigmas: FloatArray  # each unknown's prior standard deviation

    def __init__(self, optics: Optics, layout: Arrays) -> None: ...

    @property
    def keys(self) -> IntArray:
        """Rising numbers, by which an unknown is found again in a larger layout."""
        return np.arange(len(self.sigmas))

    @property
    def relearnt(self) -> IntArray:
        """Those that each survey learns anew, since their derivatives hold over only a small part
        of their priors, and an early update leaves them both wrong and certain."""
        return np.arange(0)

    def apply(self, values: FloatArray, errors: OpticalErrors) -> None:
        """Add these unknowns' effect to the optical errors."""

    def slopes(self, change: Change) -> Slopes:
        """The derivative of a change of field, about the errors that are in its optics."""

    def entries(self) -> Iterator["Entry"]:
        """The bench file's keys that these unknowns are there to correct."""
        return iter(())

    def effects(self) -> Iterator[Effect]:
        """On any family's entries, about the errors that are in the optics."""
        return iter(())


@dataclass(frozen=True)
class Entry:
    """A key of the bench file. Its change is the sum of every family's effect on it."""

    key: str
    stated: ArrayLike
    # From what is stated and its change, to what is found.
    changed: Callable[[FloatArray, FloatArray], FloatArray] = np.add
    # The change's error from the model's grid, which no number of frames reduces.
    floor: float = 0.0

    def adjustment(self, change: FloatArray, variance: FloatArray) -> Adjustment:
        stated, sigma = np.ravel(self.stated), np.sqrt(variance + self.floor**2)
        low, found, high = (self.changed(stated, change + k * sigma) for k in (-1, 0, 1))
        return adjustment(self.key, stated, found, abs(high - low) / 2)


def scaled(stated: FloatArray, log_size: FloatArray) -> FloatArray:
    """For a size that is learnt as its logarithm."""
    return np.asarray(stated * np.exp(log_size))


def pupil_errors(optics: Optics) -> tuple[float, float]:
    """Of the pupil's centre and of its diameter, in diameters, if each side errs by `EDGE_STEP`.

    Every place and size in the beam is measured against these.
    """
    side = EDGE_STEP * optics.grid.sample_m / optics.bench.diameter_m
    return side / 2**0.5, side * 2**0.5


def adjustment(key: str, stated: ArrayLike, found: ArrayLike, sigma: ArrayLike) -> Adjustment:
    numbers = (tuple(np.ravel(part).astype(float).tolist()) for part in (stated, found, sigma))
    return Adjustment(key, *numbers)


@dataclass(frozen=True)
class Placement:
    """Finite differences for one of the placements in `OpticalErrors`, behind the mirrors."""

    name: str
    steps: FloatArray

    def slopes(self, change: Change) -> Slopes:
        optics, band = change.optics, change.band
        beam, here = change.fields[optics.last_mirror_plane], getattr(optics.errors, self.name)
        pixels = np.zeros((change.field.size, len(self.steps)), np.complex64)
        now = optics.behind_mirrors(beam, band)
        for index, step in enumerate(np.diag(self.steps)):
            if step.any():
                moved = optics.varied(self.name, tuple((here + step).tolist()))
                pixels[:, index] = (moved.behind_mirrors(beam, band) - now) / step[index]
        return lambda response: response.readout @ pixels
