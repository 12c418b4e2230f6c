"""Where the focal-plane mask, the Lyot stop and the camera are, and how large."""

from collections.abc import Iterator

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray, IntArray
from fpws_rt.bench.orientation import orientation_axes
from fpws_rt.optics.errors import OpticalErrors
from fpws_rt.optics.model import Optics
from fpws_rt.optics.response import Change, Response
from fpws_rt.unknowns.family import (
    EDGE_STEP,
    Effect,
    Entry,
    Family,
    Placement,
    Slopes,
    pupil_errors,
    scaled,
)
from fpws_rt.unknowns.tilt import MASK_OFFSET, STAR_PLACE

# What alignment by eye leaves, as (y, x, logarithm of the size): of the mask in λ/D, of the stop
# in pupil diameters, and of the star's image in λ/D.
MASK_SIGMAS = np.array([0.1, 0.1, 0.03])
STOP_SIGMAS = np.array([0.015, 0.015, 0.02])
CAMERA_SIGMAS = np.array([0.12, 0.12, 0.015])
# Derivatives are differences over this many sigmas.
STEP = 0.15
_PLACE, _SIZE = np.split(np.eye(3), [2])


class _Placed(Family):
    name: str

    def apply(self, values: FloatArray, errors: OpticalErrors) -> None:
        setattr(errors, self.name, tuple(values.tolist()))

    def slopes(self, change: Change) -> Slopes:
        return Placement(self.name, STEP * self.sigmas).slopes(change)


class Mask(_Placed):
    name = "mask"

    def __init__(self, optics: Optics, layout: Arrays) -> None:
        self.design = optics.bench.coronagraph
        sized = self.design.kind in ("lyot", "mask", "knife_edge")
        self.sigmas = MASK_SIGMAS * [1, 1, sized] * (self.design.kind != "none")
        _, self.scale_error = pupil_errors(optics)

    def entries(self) -> Iterator[Entry]:
        if self.design.kind != "none":
            yield Entry(MASK_OFFSET, self.design.mask_offset_lod)
        if radius_lod := self.design.mask_radius_lod:
            yield Entry("coronagraph.mask_radius_lod", radius_lod, scaled, self.scale_error)

    def effects(self) -> Iterator[Effect]:
        yield MASK_OFFSET, _PLACE
        yield "coronagraph.mask_radius_lod", _SIZE


class LyotStop(Family):
    """The stop stays on the grid's axis, and its shift moves the pupil and the mirrors the other
    way. The frames tell where the mirrors are against the stop far better than where the pupil
    is, and only so are the two kept apart without moving every surface's map."""

    def __init__(self, optics: Optics, layout: Arrays) -> None:
        bench = optics.bench
        self.design = design = bench.coronagraph
        # With no mask, a stop as large as the pupil is no stop at all.
        absent = (
            design.kind == "none" and design.lyot_stop is None and design.lyot_stop_fraction >= 1
        )
        self.sigmas = STOP_SIGMAS * (not absent)
        self.pitches = [bench.diameter_m / mirror.pitch_m for mirror in bench.mirrors]
        self.centre_error, self.scale_error = pupil_errors(optics)

    @property
    def relearnt(self) -> IntArray:
        """The shift moves a hard edge by as much as a sample."""
        return np.arange(2)

    def apply(self, values: FloatArray, errors: OpticalErrors) -> None:
        y, x, log_size = values.tolist()
        errors.pupil, errors.lyot_stop = (-y, -x), (0.0, 0.0, log_size)
        for mirror, pitches in zip(errors.mirrors, self.pitches, strict=True):
            mirror.geometry[:2] -= pitches * values[:2]

    def slopes(self, change: Change) -> Slopes:
        by_size = Placement("lyot_stop", STEP * self.sigmas * [0, 0, 1]).slopes(change)
        edges = _pupil_edges(change.optics)

        def of(response: Response) -> ComplexArray:
            slopes = by_size(response)
            for plane, by_shift in edges.items():
                slopes[:, :2] -= response.planes[plane].reshape(len(slopes), -1) @ by_shift
            for terms, pitches in zip(response.mirrors, self.pitches, strict=True):
                slopes[:, :2] -= pitches * sum(term.by_geometry[:, :2] for term in terms)
            return slopes

        return of

    def entries(self) -> Iterator[Entry]:
        shift, fraction = self.design.lyot_stop_shift, self.design.lyot_stop_fraction
        if not self.sigmas.any():
            return
        yield Entry("coronagraph.lyot_stop_shift", shift, floor=self.centre_error)
        if self.design.lyot_stop is None:
            yield Entry("coronagraph.lyot_stop_fraction", fraction, scaled, self.scale_error)

    def effects(self) -> Iterator[Effect]:
        yield "coronagraph.lyot_stop_shift", _PLACE
        yield "coronagraph.lyot_stop_fraction", _SIZE


class Camera(_Placed):
    name = "camera"

    def __init__(self, optics: Optics, layout: Arrays) -> None:
        self.camera = optics.bench.camera
        self.sigmas = CAMERA_SIGMAS * [self.camera.px_per_lod, self.camera.px_per_lod, 1]
        _, self.scale_error = pupil_errors(optics)

    def entries(self) -> Iterator[Entry]:
        yield Entry(STAR_PLACE, self.camera.star_px)
        yield Entry("camera.px_per_lod", self.camera.px_per_lod, scaled, self.scale_error)

    def effects(self) -> Iterator[Effect]:
        yield STAR_PLACE, orientation_axes(self.camera.flip, self.camera.quarter_turns).T @ _PLACE
        yield "camera.px_per_lod", _SIZE


def _pupil_edges(optics: Optics) -> dict[int, ComplexArray]:
    """For the pupil's and the apodiser's planes, [samples², (y, x)]: the derivative of the log
    transmission for their shift."""
    step, here = EDGE_STEP * optics.grid.sample_m / optics.bench.diameter_m, optics.errors.pupil
    moved = [
        [
            optics.varied("pupil", tuple((here + sign * axis).tolist())).placed_stops
            for sign in (1, -1)
        ]
        for axis in step * np.eye(2)
    ]
    edges: dict[int, ComplexArray] = {}
    for index, plane in enumerate(optics.planes):
        for name in (name for name in plane.stops if name != "lyot_stop"):
            stop = optics.placed_stops[name]
            slopes = [
                (up[name] - down[name]) / (2 * step) / np.where(stop > 0, stop, np.inf)
                for up, down in moved
            ]
            edges[index] = edges.get(index, 0) + np.reshape(slopes, (2, -1)).T.astype(np.complex64)
    return edges
