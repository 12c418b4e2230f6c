"""How the hole sees the sky: the off-axis PSF of the known optics, on a grid of positions."""

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import spatial

from fpws_rt.arrays import FloatArray, IntArray
from fpws_rt.bench.model import Bench
from fpws_rt.optics.colours import Colours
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
        self.bench, self.colours = bench, Colours(bench)
        self._psfs: dict[int, tuple[FloatArray, FloatArray]] = {}
        self._learnt: Optics | None = None  # for the PSF alone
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
        return Optics(replace(self.colours.bench, surfaces=()))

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

    def through(self, learnt: Optics) -> "SkyView":
        """With the PSF of learnt optics. If they lack a filter's colours, only their alignment."""
        # As drawn, whatever is learnt before they are first asked for.
        modes = [self.optics.modes(colour) for colour in self.optics.bands]
        other = copy.copy(self)
        other._psfs = {}
        if learnt.bands == self.optics.bands:
            other._learnt = learnt.looking_at(self.bench.hole)
            for colour, own in enumerate(modes):
                other._learnt.set_modes(colour, own)
        else:
            other._learnt = self.optics.placed(learnt.errors)
        return other

    def psf(self, command: FloatArray, band: int) -> FloatArray:
        """[rows, columns, hole pixels]: normalised intensity for a flux ratio of 1 in each cell."""
        if band not in self._psfs or not np.array_equal(self._psfs[band][0], command):
            optics = self._learnt or self.optics
            psf: FloatArray = np.zeros((), np.float32)
            for colour in self.colours.of_band[band]:
                fields = optics.off_axis_fields(command, colour, self.y_lod, self.x_lod)
                scale = np.float32(self.colours.shares[colour] / optics.peak(colour))
                psf = psf + scale * (fields.real**2 + fields.imag**2)
            self._psfs[band] = command, np.ascontiguousarray(np.moveaxis(psf, 0, -1))
        return self._psfs[band][1]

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
            modes = self.optics.modes(self.colours.central[band])
            root = modes.basis * modes.strengths
            self._correlations[band] = abs(root @ root.conj().T) ** 2
        return self._correlations[band]
