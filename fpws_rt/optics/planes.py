"""The planes that the light meets, in order. Optics in one plane cannot be told apart."""

import math
from dataclasses import dataclass, field
from typing import Literal

from fpws_rt.bench.model import Bench, Surface

# The prior for a plane that always has errors, where the bench file lists no surface at all.
DEFAULT_WAVEFRONT_RMS_M = 10e-9

Stop = Literal["pupil", "apodiser", "lyot_stop"]


@dataclass
class Plane:
    """Everything that multiplies the field at one distance from a pupil."""

    distance_m: float
    after_mask: bool
    stops: list[Stop] = field(default_factory=list)
    mirrors: list[int] = field(default_factory=list)
    surfaces: list[Surface] = field(default_factory=list)

    @property
    def name(self) -> str:
        return " + ".join(surface.name for surface in self.surfaces)

    @property
    def wavefront_rms_m(self) -> float:
        return math.hypot(*(surface.wavefront_rms_m for surface in self.surfaces))

    @property
    def holds_pre_mirror_aberration(self) -> bool:
        """Whether this plane's aberration is part of the paper's g."""
        return any(surface.place == "before_mirrors" for surface in self.surfaces)


def planes_of(bench: Bench) -> list[Plane]:
    """From the entrance pupil to the Lyot plane, with conjugate surfaces merged."""
    planes: list[Plane] = []

    def at(distance_m: float, after_mask: bool = False) -> Plane:
        if not planes or (planes[-1].distance_m, planes[-1].after_mask) != (distance_m, after_mask):
            planes.append(Plane(distance_m, after_mask))
        return planes[-1]

    def placed(place: str) -> list[Surface]:
        return sorted((s for s in surfaces if s.place == place), key=lambda s: s.distance_m)

    surfaces = _with_unlisted(bench)
    first_m, last_m = bench.mirrors[0].distance_m, bench.mirrors[-1].distance_m
    at(0.0).stops.append("pupil")
    for surface in sorted(placed("before_mirrors"), key=lambda s: s.distance_m == first_m):
        at(surface.distance_m).surfaces.append(surface)
    for index, mirror in enumerate(bench.mirrors):
        at(mirror.distance_m).mirrors.append(index)
    for surface in sorted(placed("before_mask"), key=lambda s: s.distance_m != last_m):
        at(surface.distance_m).surfaces.append(surface)
    if bench.coronagraph.apodiser is not None:
        at(0.0).stops.append("apodiser")
    for surface in (s for s in placed("lyot_plane") if s.distance_m < 0):
        at(surface.distance_m, True).surfaces.append(surface)
    at(0.0, True).stops.append("lyot_stop")
    for surface in (s for s in placed("lyot_plane") if s.distance_m >= 0):
        at(surface.distance_m, True).surfaces.append(surface)
    return planes


def merged_surfaces(bench: Bench) -> list[tuple[str, ...]]:
    """The names of listed surfaces that are conjugate, and so are learnt as one."""
    groups = [
        tuple(s.name for s in plane.surfaces if s in bench.surfaces) for plane in planes_of(bench)
    ]
    return [names for names in groups if len(names) > 1]


def _with_unlisted(bench: Bench) -> list[Surface]:
    """No bench is perfect before its mirrors or behind its mask, whatever its file lists."""
    surfaces = list(bench.surfaces)
    rms_m = min((s.wavefront_rms_m for s in surfaces), default=0.0) or DEFAULT_WAVEFRONT_RMS_M
    places = {surface.place for surface in surfaces}
    if "before_mirrors" not in places:
        surfaces.append(Surface("before the mirrors", "before_mirrors", 0.0, rms_m))
    if "lyot_plane" not in places:
        surfaces.append(Surface("Lyot plane", "lyot_plane", 0.0, rms_m))
    return surfaces
