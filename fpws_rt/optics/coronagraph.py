"""Focal-plane masks, as propagators from the pupil before the mask to the Lyot plane."""

import math
from functools import cache

import numpy as np
from scipy import fft

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.optics.grid import Grid
from fpws_rt.optics.propagators import Convolution, Fraunhofer, Propagator, sandwich

# Samples for each λ/D across an opaque spot.
SPOT_SAMPLES_PER_LOD = 6
# The vortex's kernel is computed with a period of this many grids, so its 1/r² tail does not wrap.
VORTEX_OVERSAMPLING = 12


class FiniteMask:
    """A mask that is uniform outside a small patch, by Babinet's principle."""

    def __init__(
        self, grid: Grid, patch: ComplexArray, outside: complex, sample_per_m: float
    ) -> None:
        y, x = (Grid(samples, sample_per_m).axis_m for samples in patch.shape)
        self.focus = Fraunhofer(grid, y, x)
        self.outside = outside
        self.removed = (outside - patch) * (sample_per_m * grid.sample_m) ** 2

    def forward(self, fields: ComplexArray) -> ComplexArray:
        return self._pass(fields, self.outside, self.removed)

    def adjoint(self, fields: ComplexArray) -> ComplexArray:
        return self._pass(fields, self.outside.conjugate(), self.removed.conj())

    def _pass(self, fields: ComplexArray, outside: complex, removed: ComplexArray) -> ComplexArray:
        focal = self.focus.forward(fields)
        focal *= -removed.astype(fields.dtype)
        passed = self.focus.adjoint(focal)
        passed += fields if outside == 1 else outside * fields
        return passed


@cache
def vortex(samples: int, charge: int) -> Convolution:
    """exp(j·charge·θ) over the whole focal plane, as a convolution that does not wrap."""
    period = VORTEX_OVERSAMPLING * samples
    frequency: FloatArray = Grid(period, 1 / period).axis_m
    ramp = np.exp(1j * charge * np.arctan2(frequency[:, None], frequency))
    offsets = fft.fftfreq(2 * samples, 1 / (2 * samples))
    inverse = np.asarray(np.exp(2j * np.pi * np.outer(offsets, frequency)) / period, complex)
    return Convolution(fft.fft2(sandwich(inverse, ramp, inverse)))


def focal_plane_mask(bench: Bench, grid: Grid, band: int) -> Propagator:
    """The bench's mask in one band. A mask has a fixed size, so its reach in λ/D varies."""
    design = bench.coronagraph
    if design.kind == "vortex":
        return vortex(grid.samples, design.charge)
    lod_per_m = bench.reference_wavelength_m / bench.bands[band].wavelength_m / bench.diameter_m
    if design.focal_mask is not None:
        patch = design.focal_mask[band]
        sample_per_m = lod_per_m / design.focal_mask_px_per_lod
        # Frequencies beyond the grid's own would alias, and hold no light.
        reach = math.floor(1 / (grid.sample_m * sample_per_m))
        top, left = (max(0, math.ceil((size - reach) / 2)) for size in patch.shape)
        inner = patch[top : len(patch) - top, left : patch.shape[1] - left]
        return FiniteMask(grid, inner, complex(patch[0, 0]), sample_per_m)
    samples = 2 * math.ceil(design.mask_radius_lod * SPOT_SAMPLES_PER_LOD)
    spot = Grid(samples, 1 / SPOT_SAMPLES_PER_LOD).disc(2 * design.mask_radius_lod)
    return FiniteMask(grid, 1 - spot.astype(complex), 1 + 0j, lod_per_m / SPOT_SAMPLES_PER_LOD)
