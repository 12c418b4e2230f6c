"""Each mirror's overall gain, and where it sits in the beam."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray
from fpws_rt.optics.errors import OpticalErrors
from fpws_rt.optics.model import Optics
from fpws_rt.optics.response import Change, Response
from fpws_rt.unknowns.family import Effect, Entry, Family, Slopes, pupil_errors, scaled

# What routine alignment leaves: the logarithm of the gain, then the first five of GEOMETRY.
SIGMAS = np.array([0.1, 0.25, 0.25, 0.01, 0.005, 0.03])
_GEOMETRY = slice(0, len(SIGMAS) - 1)


class Registration(Family):
    def __init__(self, optics: Optics, layout: Arrays) -> None:
        self.mirrors = optics.bench.mirrors
        self.sigmas = np.tile(SIGMAS, len(self.mirrors))
        self.centre_error, self.scale_error = pupil_errors(optics)
        self.diameter_m = optics.bench.diameter_m

    def apply(self, values: FloatArray, errors: OpticalErrors) -> None:
        for mirror, own in zip(errors.mirrors, values.reshape(-1, len(SIGMAS)), strict=True):
            mirror.gains = mirror.gains * np.exp(own[0])
            mirror.geometry[_GEOMETRY] = own[1:]

    def slopes(self, change: Change) -> Slopes:
        def of(response: Response) -> ComplexArray:
            parts: list[Any] = []
            for m, terms in enumerate(response.mirrors):
                parts.append(sum(t.by_push @ t.setting.pushes[m][:, None] for t in terms))
                parts.append(sum(t.by_geometry[:, _GEOMETRY] for t in terms))
            return np.concatenate(parts, axis=1)

        return of

    def entries(self) -> Iterator[Entry]:
        for mirror in self.mirrors:
            key = f"mirror.{mirror.name}."
            unwritten: dict[str, Any] = {
                "gain": mirror.gain,
                "rotation_deg": 0.0,
                "pitch_m": (mirror.pitch_m,) * 2,
            }
            written = unwritten | mirror.written
            yield Entry(key + "gain", written["gain"], scaled)
            yield Entry(key + "shift_m", mirror.shift_m, floor=self.centre_error * self.diameter_m)
            yield Entry(key + "rotation_deg", written["rotation_deg"])
            if mirror.layout_m is None:  # a table of positions does not follow the pitch
                yield Entry(key + "pitch_m", written["pitch_m"], scaled, self.scale_error)
            if "coupling" in written:
                yield Entry(key + "coupling", written["coupling"], _widened)

    def effects(self) -> Iterator[Effect]:
        units = np.eye(len(self.sigmas)).reshape(len(self.mirrors), len(SIGMAS), -1)
        for mirror, (gain, y, x, rotation, size, width) in zip(self.mirrors, units, strict=True):
            key = f"mirror.{mirror.name}."
            # The file gives the influence's width in pitches, so a new pitch changes it too.
            wider = (width - size * (mirror.layout_m is None))[None]
            yield key + "coupling", wider
            # A measured shape cannot be widened, and comes nearest if it is as much taller.
            yield key + "gain", gain + wider * ("coupling" not in mirror.written)
            yield key + "shift_m", np.array([y, x]) * mirror.pitch_m
            yield key + "rotation_deg", np.degrees(rotation[None])
            yield key + "pitch_m", np.array([size, size])


def _widened(coupling: FloatArray, log_width: FloatArray) -> FloatArray:
    """A Gaussian's height one pitch from its centre."""
    return np.asarray(coupling ** np.exp(-2 * log_width))
