"""Which blocks teach the optics. The others only measure the field, at a tenth of the cost."""

from dataclasses import astuple, dataclass

import numpy as np

from fpws_rt.arrays import FloatArray

# The relative error of a predicted change of field that the priors allow.
FIRST_ERROR = 0.5
# A block teaches when the probing time has grown by this factor, which is every block of a dig, or
# after this many blocks...
GROWTH, MOST_BLOCKS = 1.12, 50
# ...or when the innovations show an error this many times what the last lesson left.
STALE = 2.0


@dataclass
class Lessons:
    """One band teaches at a time, in turn: the surfaces are the same in all of them."""

    error: float = FIRST_ERROR  # after the last lesson
    given: int = 0
    probed_s: float = 0.0
    taught_s: float = 0.0  # `probed_s` before the last lesson
    blocks_since: int = 0

    def teaching_band(self, bands: int, error_seen: float) -> int | None:
        self.blocks_since += 1
        due = (
            self.probed_s >= GROWTH * self.taught_s
            or self.blocks_since > MOST_BLOCKS
            or error_seen > STALE * self.error
        )
        return self.given % bands if due else None

    def taught(self, error: float) -> None:
        self.error, self.taught_s, self.blocks_since = error, self.probed_s, 0
        self.given += 1

    def as_array(self) -> FloatArray:
        return np.array(astuple(self), float)

    @classmethod
    def from_array(cls, values: FloatArray) -> "Lessons":
        error, given, probed_s, taught_s, blocks_since = values.tolist()
        return cls(error, int(given), probed_s, taught_s, int(blocks_since))
