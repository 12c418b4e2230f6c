"""The tilt within an aberration, which no frame can tell from a shift of the mask or the camera."""

from collections.abc import Iterator

import numpy as np

from fpws_rt.arrays import FloatArray
from fpws_rt.bench.orientation import orientation_axes
from fpws_rt.optics.model import Optics

MASK_OFFSET, STAR_PLACE = "coronagraph.mask_offset_lod", "camera.star_px"


def tilt_effects(optics: Optics, plane: int) -> Iterator[tuple[str, FloatArray]]:
    """[(y, x), samples, samples]: what a metre of path in each of a plane's samples does to the
    star's place on the raw frame, and to the mask's offset from the star."""
    camera, stops = optics.bench.camera, optics.placed_stops
    to_raw = orientation_axes(camera.flip, camera.quarter_turns).T * camera.px_per_lod
    yield STAR_PLACE, np.tensordot(to_raw, _fit(optics, stops["pupil"] * stops["lyot_stop"]), 1)
    if not optics.planes[plane].after_mask:
        yield MASK_OFFSET, -_fit(optics, stops["pupil"])


def _fit(optics: Optics, opening: FloatArray) -> FloatArray:
    """The least-squares slope over an opening, in λ/D."""
    bench, axis = optics.bench, optics.grid.axis_m / optics.bench.diameter_m
    planes = np.array([*np.meshgrid(axis, axis, indexing="ij"), np.ones(opening.shape)])
    weighted = planes * opening
    slopes = np.tensordot(
        np.linalg.pinv(np.tensordot(weighted, planes, ([1, 2],) * 2)), weighted, 1
    )
    return np.asarray(slopes[:2] / bench.reference_wavelength_m)
