"""A mirror's habits: unequal pitches, a curved response, creep, and its influence's shape."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage, special

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray
from fpws_rt.optics.errors import GEOMETRY, NEIGHBOURS, OpticalErrors
from fpws_rt.optics.mirror import MirrorSurface
from fpws_rt.optics.model import Optics
from fpws_rt.optics.response import Change, Response, Setting
from fpws_rt.unknowns.family import Effect, Entry, Family, Slopes

# The stretch; the curvature, as 5% at 100 nm; the share that creeps; and each ring of NEIGHBOURS,
# by about as much as a real influence function differs from a Gaussian.
SIGMAS = np.array([0.003, 5e5, 0.02, 0.05, 0.03, 0.03])
_STRETCH, _WIDTH = GEOMETRY.index("stretch"), GEOMETRY.index("influence_width")


class Habits(Family):
    def __init__(self, optics: Optics, layout: Arrays) -> None:
        self.mirrors = optics.mirrors
        self.sigmas = np.tile(SIGMAS, len(self.mirrors))

    def apply(self, values: FloatArray, errors: OpticalErrors) -> None:
        for mirror, own in zip(errors.mirrors, values.reshape(-1, len(SIGMAS)), strict=True):
            mirror.geometry[_STRETCH], mirror.curvature_per_m, mirror.creep = own[:3].tolist()
            mirror.coupling = own[3:]

    def slopes(self, change: Change) -> Slopes:
        peaks = [[self._peaks(m, s) for _, s in change.terms] for m in range(len(self.mirrors))]

        def of(response: Response) -> ComplexArray:
            parts = []
            for terms, own in zip(response.mirrors, peaks, strict=True):
                parts.append(sum(t.by_geometry[:, _STRETCH, None] for t in terms))
                parts.append(sum(t.by_peak @ slopes for t, slopes in zip(terms, own, strict=True)))
            return np.concatenate(parts, axis=1)

        return of

    def entries(self) -> Iterator[Entry]:
        for mirror in (surface.mirror for surface in self.mirrors):
            yield Entry(f"mirror.{mirror.name}.curvature_per_m", mirror.curvature_per_m)
            yield Entry(f"mirror.{mirror.name}.creep", mirror.creep)

    def effects(self) -> Iterator[Effect]:
        units = np.eye(len(self.sigmas)).reshape(len(self.mirrors), len(SIGMAS), -1)
        for surface, own in zip(self.mirrors, units, strict=True):
            key, (stretch, curvature, creep) = f"mirror.{surface.mirror.name}.", own[:3, None]
            y, x = surface.mirror.axes**2  # of each of the mirror's own axes, in the beam
            yield key + "pitch_m", np.outer((x - y) / (x + y), stretch)
            yield key + "curvature_per_m", curvature
            yield key + "creep", creep
            for name, by_ring in zip(("gain", "coupling"), _ring_effects(surface), strict=False):
                yield key + name, by_ring[None] @ own[3:]

    def _peaks(self, m: int, setting: Setting) -> ComplexArray:
        """[actuators, all but the stretch]: the derivative of each actuator's peak."""
        mirror, (command, lag) = self.mirrors[m], setting.own(m)
        by_curvature = mirror.gains * mirror.drives(command, lag) ** 2
        by_creep = mirror.by_drive(command, lag) * (lag - command)
        by_rings = [ring @ setting.pushes[m] for ring in mirror.rings]
        columns = [*mirror.coupled(np.array([by_curvature, by_creep])), *by_rings]
        return np.array(columns, np.complex64).T


def _ring_effects(surface: MirrorSurface) -> FloatArray:
    """[1 or 2, rings]: on the logarithms of the height and, for a Gaussian, of the width, with
    which the file's influence function comes nearest to the learnt one in least squares."""
    shape = surface.mirror.influence
    pitch = shape.samples_per_pitch * np.exp(-surface.errors.geometry[_WIDTH])
    free = [shape.values]
    if "coupling" in surface.mirror.written:
        free.append(-2 * special.xlogy(shape.values, shape.values))
    changes = []
    for offset in NEIGHBOURS:
        places = complex(*offset) * pitch * 1j ** np.arange(4)
        ring = [ndimage.shift(shape.values, (z.real, z.imag), order=1) for z in places]
        changes.append(np.mean(ring, axis=0) - shape.values)
    columns, targets = (np.reshape(maps, (len(maps), -1)).T for maps in (free, changes))
    return np.asarray(np.linalg.lstsq(columns, targets)[0])
