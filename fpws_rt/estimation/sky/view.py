"""How the hole sees the sky: the off-axis PSF of the known optics, on a grid of positions."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import spatial

from fpws_rt.arrays import FloatArray, IntArray
from fpws_rt.bench.model import Bench
from fpws_rt.optics.grid import hole_positions_lod
from fpws_rt.optics.mirror import mirror_phase
from fpws_rt.optics.model import Optics
from fpws_rt.optics.planes import planes_of

# The PSF has no detail finer than two cells of 0.5 λ/D. At 0.4 a spline follows it to 0.5%.
CELL_LOD = 0.4
# A source this far outside the hole still puts its core into it.
MARGIN_LOD = 1.2


class SkyView:
    """The grid of sky cells, and the light that each sends to the hole."""

    def __init__(self, bench: Bench) -> None:
        self.bench = bench
        self.wavelengths_m = [band.wavelength_m for band in bench.bands]
        self.cell_lod = CELL_LOD * min(self.wavelengths_m) / bench.reference_wavelength_m
        pixels = hole_positions_lod(bench)
        self.y_lod, self.x_lod = (
            self.cell_lod
            * np.arange(
                math.floor((axis.min() - MARGIN_LOD) / self.cell_lod),
                math.ceil((axis.max() + MARGIN_LOD) / self.cell_lod) + 1,
            )
            for axis in pixels
        )
        self.shape = (len(self.y_lod), len(self.x_lod))
        self.cells_lod = np.stack(np.meshgrid(self.y_lod, self.x_lod, indexing="ij"), axis=-1)
        self._correlations: dict[int, FloatArray] = {}
        self._pixels = spatial.KDTree(np.column_stack(pixels))
        self.near_hole = self.distance_lod(self.cells_lod) <= MARGIN_LOD
        # Aberrations that the PSF leaves out, which bound how far its faint rings can be trusted.
        unknown_m = math.hypot(*(plane.wavefront_rms_m for plane in planes_of(bench)))
        self.unknown_phase_rad = 2 * np.pi * unknown_m / min(self.wavelengths_m)

    @cached_property
    def optics(self) -> Optics:
        """As drawn. Planes that only hold an unknown surface would cost time and do nothing."""
        return Optics(replace(self.bench, surfaces=()))

    @cached_property
    def resolution_lod(self) -> float:
        """The width of the PSF's core, which the Lyot stop sets."""
        stops = self.optics.stops
        narrowing = np.sqrt(stops["pupil"].sum() / stops["lyot_stop"].sum())
        return float(narrowing * max(self.wavelengths_m) / self.bench.reference_wavelength_m)

    def distance_lod(self, positions_lod: FloatArray) -> FloatArray:
        """[..., (y, x)] to the distance from the nearest pixel of the hole."""
        return np.asarray(self._pixels.query(positions_lod)[0])

    def nearest_cells(self, positions_lod: FloatArray) -> tuple[IntArray, IntArray]:
        """[positions, (y, x)] on the grid to their rows and columns."""
        rows, columns = np.rint((positions_lod - self.cells_lod[0, 0]).T / self.cell_lod).astype(
            int
        )
        return rows, columns

    def psf(self, command: FloatArray, band: int) -> FloatArray:
        """[rows, columns, hole pixels]: normalised intensity for a flux ratio of 1 in each cell."""
        fields = self.optics.off_axis_fields(command, band, self.y_lod, self.x_lod)
        return np.ascontiguousarray(np.moveaxis(abs(fields) ** 2, 0, -1), np.float32)

    def phase_variance(self, commands: FloatArray, band: int) -> FloatArray:
        """[..., actuators] to the variance of the mirrors' phase over the Lyot stop, in rad²."""
        optics = self.optics
        parts = zip(optics.mirrors, optics.slices, strict=True)
        heights = np.sum([mirror.heights(commands[..., part]) for mirror, part in parts], axis=0)
        lit = heights[..., optics.stops["lyot_stop"] > 0.5 * optics.stops["lyot_stop"].max()]
        return np.asarray(mirror_phase(lit, self.wavelengths_m[band]).var(axis=-1))

    def speckle_correlation(self, band: int) -> FloatArray:
        """[pixels, pixels]: the correlation of a speckle field's intensity."""
        if band not in self._correlations:
            modes = self.optics.modes(band)
            root = modes.basis * modes.strengths
            self._correlations[band] = abs(root @ root.conj().T) ** 2
        return self._correlations[band]
