"""Masks in a pupil plane: how their samples lie on the beam."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpws_rt.arrays import FloatArray
from fpws_rt.bench.files import ArrayFile, Files
from fpws_rt.bench.model import Mask
from fpws_rt.bench.schema import MaskFile, PupilTable
from fpws_rt.bench.units import LENGTHS_M, spelling
from fpws_rt.errors import BenchError

# Resampling in other tools leaves transmissions a little outside 0 to 1.
OVERSHOOT = 0.02
# The lit width over the stated diameter. A hexagon is 1.15 from corner to corner.
PUPIL_FILL = (0.85, 1.2)
SMALLEST_STOP = 0.5  # of the beam; a smaller one is more likely on a padded grid
SAMPLING_KEYWORDS = ("CDELT1", "PUPLSCAL", "PIXSCALE", "PIXELSCL")
TOLERANCE = 0.01  # of the beam's diameter, in its size or its place
EDGE_SAMPLES = 2  # by which a grey edge changes the lit width
CUT_EDGE = 0.4  # of an array's side: a round beam that lights more of it has been cropped
ASK_DIAMETER = 'write { file = "...", diameter_px = ... }'


class PupilMasks:
    """The masks of one design come on one grid, so those of the pupil's shape share its own."""

    def __init__(self, table: PupilTable, files: Files) -> None:
        self._diameter_m, self._files = table.diameter_m, files
        self._grid: tuple[tuple[int, ...], float, tuple[float, float] | None] | None = None
        self.pupil = None if table.mask is None else self._read_pupil(table.mask)

    def apodiser(self, source: MaskFile | None) -> Mask | None:
        return None if source is None else self._read_other("apodiser", source, 1 - 2 * TOLERANCE)

    def lyot_stop(self, source: MaskFile | None) -> Mask | None:
        return None if source is None else self._read_other("lyot_stop", source, SMALLEST_STOP)

    def _read_pupil(self, source: MaskFile) -> Mask:
        file, values = self._transmission("pupil.mask", source)
        width_px, middle = _lit_extent(values)
        stated_px = self._diameter_px(file, source, width_px, PUPIL_FILL)
        diameter_px = stated_px or max(values.shape)
        said = (
            f"the beam is {width_px} samples wide, but pupil.diameter_m is taken to be "
            f"{diameter_px:g}; {ASK_DIAMETER}"
        )
        if not PUPIL_FILL[0] <= width_px / diameter_px <= PUPIL_FILL[1]:
            raise BenchError(f"pupil.mask: {said}")
        if not stated_px and diameter_px - width_px > max(EDGE_SAMPLES, TOLERANCE * diameter_px):
            file.note(said)
        elif not stated_px and _is_cut(values):
            file.note(
                f"the array's edge cuts the beam, so it is wider than the array; {ASK_DIAMETER}"
            )
        centre = np.array(source.centre_px or (np.array(values.shape) - 1) / 2)
        if abs(middle - centre).max() > max(1, TOLERANCE * diameter_px):
            file.note(
                f"the beam's middle is at {middle.tolist()}, but is taken to be at "
                f"{centre.tolist()}; if the array is padded unevenly, write centre_px"
            )
        self._grid = values.shape, diameter_px, source.centre_px
        return Mask(centred(file, values, source.centre_px, 0.0), self._diameter_m / diameter_px)

    def _read_other(self, name: str, source: MaskFile, least_fill: float) -> Mask:
        file, values = self._transmission(f"coronagraph.{name}", source)
        width_px, _ = _lit_extent(values)
        fill = min(least_fill, PUPIL_FILL[0]), PUPIL_FILL[1]
        diameter_px, centre_px = self._diameter_px(file, source, width_px, fill), source.centre_px
        if self._grid and self._grid[0] == values.shape:
            diameter_px, centre_px = diameter_px or self._grid[1], centre_px or self._grid[2]
        if not diameter_px:
            diameter_px = max(values.shape)
            padded = width_px + EDGE_SAMPLES < least_fill * diameter_px
            cropped = name == "lyot_stop" and width_px + EDGE_SAMPLES >= diameter_px
            if padded or cropped or self._grid:
                file.note(
                    f"its {diameter_px} samples are taken to span pupil.diameter_m, which makes it "
                    f"{width_px / diameter_px:.2f} of the beam wide; if it is padded or cropped, "
                    f"{ASK_DIAMETER}"
                )
        return Mask(centred(file, values, centre_px, 0.0), self._diameter_m / diameter_px)

    def _transmission(self, key: str, source: MaskFile) -> tuple[ArrayFile, FloatArray]:
        file = self._files.read(key, source)
        values = file.real()
        file.require_finite(values)
        if values.min() < -OVERSHOOT or values.max() > 1 + OVERSHOOT or values.max() < OVERSHOOT:
            raise file.fault(
                f"runs from {values.min():.3g} to {values.max():.3g}, "
                "but an amplitude transmission runs from 0 to 1"
            )
        if _is_inverted(values):
            file.note("its corners pass light and its middle does not; 1 must be clear, 0 opaque")
        return file, values.clip(0, 1)

    def _diameter_px(
        self, file: ArrayFile, source: MaskFile, width_px: int, fill: tuple[float, float]
    ) -> float | None:
        """As written, or else from a header's sampling in metres or in the beam's diameters."""
        step = abs(file.stated_number(*SAMPLING_KEYWORDS) or 1.0)
        if step == 1:  # what writers put when they know of no sampling
            return source.diameter_px
        step_m = step * LENGTHS_M.get(spelling(str(file.header.get("CUNIT1", ""))), 1.0)
        readings = (self._diameter_m / step_m, 1 / step)
        stated = next((px for px in readings if fill[0] <= width_px / px <= fill[1]), None)
        if stated is None and source.diameter_px is None:
            file.note(
                f"its header's sampling of {step:.4g} does not fit pupil.diameter_m, and is not "
                f"used; {ASK_DIAMETER}"
            )
        if stated and source.diameter_px and abs(stated / source.diameter_px - 1) > TOLERANCE:
            file.note(
                f"diameter_px = {source.diameter_px:g} is used, but its header's sampling of "
                f"{step:.4g} puts {stated:.4g} samples across the beam"
            )
        return source.diameter_px or (stated and round(stated, 6))


def _lit_extent(values: FloatArray) -> tuple[int, FloatArray]:
    """The greater width of what is lit, in samples, and its middle."""
    lit = np.argwhere(values > OVERSHOOT * values.max())
    return int(np.ptp(lit, axis=0).max()) + 1, (lit.min(axis=0) + lit.max(axis=0)) / 2


def _is_inverted(values: FloatArray) -> bool:
    middle = values[tuple(slice(size // 4, size - size // 4) for size in values.shape)]
    return bool(values[[0, 0, -1, -1], [0, -1, 0, -1]].min() > 0.5 > middle.mean())


def _is_cut(values: FloatArray) -> bool:
    """A hexagon lights two sides of its array, and a square its corners too."""
    lit = values > values.max() / 2
    sides = (lit[0], lit[-1], lit[:, 0], lit[:, -1])
    return not lit[0, 0] and all(side.mean() > CUT_EDGE for side in sides)


def centred(
    file: ArrayFile, image: NDArray[Any], centre: tuple[float, float] | None, outside: complex
) -> NDArray[Any]:
    """An image padded so that `centre` is its middle."""
    if centre is None:
        return image
    padding = []
    for position, count in zip(centre, image.shape, strict=True):
        if not 0 <= position <= count - 1 or (2 * position) % 1:
            raise file.fault("centre_px must lie in the array, on a sample or midway between two")
        excess = round(2 * position) - (count - 1)
        padding.append((max(-excess, 0), max(excess, 0)))
    return np.pad(image, padding, constant_values=outside)
