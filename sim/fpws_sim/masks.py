"""A focal-plane mask as what it does between two pupil planes: a convolution.

Offsets are in pupil diameters, and frequencies in cycles across the pupil.
"""

import numpy as np
from scipy import fft, special

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_sim.grid import Grid, fourier_matrix

# A vortex's singular centre is integrated on nested grids, each this much finer than the last.
VORTEX_ZOOM = 8
VORTEX_LEVELS = 3
VORTEX_WINDOW_SAMPLES = 12  # of the coarser grid: smooth enough there to leave no aliasing


class FocalMask:
    """Takes the field on the whole grid to the Lyot plane's samples within `crop`."""

    def __init__(self, bench: Bench, band: int, grid: Grid, crop: slice) -> None:
        self._crop = crop
        coronagraph = bench.coronagraph
        sample = grid.sample_m / grid.diameter_m
        steps = np.arange(crop.start - grid.size + 1, crop.stop)
        offsets = steps * sample
        # The mask keeps its size in metres, so it covers fewer cycles at a longer wavelength.
        cycles_per_lod = bench.reference_wavelength_m / bench.bands[band].wavelength_m
        if coronagraph.kind == "lyot":
            clear: complex = 1.0
            kernel = -_disc_kernel(offsets, coronagraph.mask_radius_lod * cycles_per_lod)
        elif coronagraph.kind == "vortex":
            clear, kernel = 0.0, _vortex_kernel(offsets, sample, coronagraph.charge)
        else:
            assert coronagraph.focal_mask is not None
            mask = coronagraph.focal_mask[band]
            clear = mask[0, 0]
            spacing = cycles_per_lod / coronagraph.focal_mask_px_per_lod
            kernel = _sampled_kernel(offsets, sample, mask - clear, spacing)
        self._size = fft.next_fast_len(len(steps))
        wrapped = np.zeros((self._size, self._size), complex)
        wrapped[np.ix_(steps % self._size, steps % self._size)] = kernel * sample**2
        self._transfer = fft.fft2(wrapped) + clear

    def __call__(self, field: ComplexArray) -> ComplexArray:
        spectrum = fft.fft(fft.fft(field, self._size, axis=1), self._size, axis=0)
        spectrum *= self._transfer
        rows = fft.ifft(spectrum, axis=0, overwrite_x=True)[self._crop]
        return np.asarray(fft.ifft(rows, axis=1)[:, self._crop])


def _disc_kernel(offsets: FloatArray, radius: float) -> ComplexArray:
    """The Airy amplitude: exact, where a sampled disc has a ragged edge."""
    argument = np.maximum(2 * np.pi * radius * np.hypot(offsets[:, None], offsets), 1e-12)
    return np.asarray(2 * np.pi * radius**2 * special.j1(argument) / argument, complex)


def _centred(count: int, spacing: float) -> FloatArray:
    return (np.arange(count) - (count - 1) / 2) * spacing


def _sampled_kernel(
    offsets: FloatArray, sample: float, mask: ComplexArray, spacing: float
) -> ComplexArray:
    down, across = (
        fourier_matrix(-offsets, cycles) * (abs(cycles) < 0.5 / sample)
        for cycles in (_centred(count, spacing) for count in mask.shape)
    )
    return np.asarray(down @ mask @ across.T * spacing**2)


def _vortex_kernel(offsets: FloatArray, sample: float, charge: int) -> ComplexArray:
    count = 4 * round(abs(offsets).max() / sample)
    spacing, outer_width = 1 / (count * sample), np.inf
    kernel = np.zeros((len(offsets), len(offsets)), complex)
    for level in range(VORTEX_LEVELS + 1):
        cycles = _centred(count, spacing)
        place = cycles + 1j * cycles[:, None]
        inner_width = VORTEX_WINDOW_SAMPLES * spacing
        ring = np.exp(-((abs(place) / outer_width) ** 4))
        if level < VORTEX_LEVELS:
            ring -= np.exp(-((abs(place) / inner_width) ** 4))
        kernel += _sampled_kernel(offsets, sample, ring * (place / abs(place)) ** charge, spacing)
        count, outer_width = 4 * VORTEX_WINDOW_SAMPLES * VORTEX_ZOOM, inner_width
        spacing /= VORTEX_ZOOM
    return kernel
