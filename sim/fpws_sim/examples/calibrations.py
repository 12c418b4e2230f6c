"""The examples' calibration files, made up in the formats that real ones have."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

ROMAN_ACTUATORS = 48


def _write_fits(path: Path, values: NDArray[Any], **cards: float | str) -> None:
    from astropy.io import fits  # slow to import, and the tiny example has no FITS file

    fits.writeto(path, values, fits.Header(cards), overwrite=True)


def _influence(path: Path) -> None:
    """A membrane's bump with a shallow moat: 14% at the neighbours, and 10 samples a pitch."""
    axis = np.arange(-25, 26) / 10
    radius = np.hypot(axis[:, None], axis)
    bump = np.exp(-1.9 * radius**1.8) - 0.02 * radius**2 * np.exp(-0.9 * radius**2)
    _write_fits(path, bump, C2CDX_M=4e-4, C2CDY_M=4e-4, P2PDX_M=4e-5, P2PDY_M=4e-5)


def _segmented_pupil(path: Path) -> None:
    """Nineteen hexagons, with gaps of 0.3% of the diameter."""
    samples, subsamples, gap = 240, 4, 0.003
    axis = (np.arange(samples * subsamples) + 0.5) / (samples * subsamples) - 0.5
    place = axis + 1j * axis[:, None]
    spacing, sixth = 0.2, np.exp(1j * np.pi / 3)
    sides = [(place / sixth**n).real for n in range(3)]
    lit = np.zeros(place.shape, bool)
    for a in range(-2, 3):
        for b in range(max(-2, -2 - a), min(2, 2 - a) + 1):
            centre = spacing * (a + b * sixth)
            inside = [
                abs(s - (centre / sixth**n).real) < (spacing - gap) / 2 for n, s in enumerate(sides)
            ]
            lit |= np.logical_and.reduce(inside)
    _write_fits(path, lit.reshape(samples, subsamples, samples, subsamples).mean(axis=(1, 3)))


def _smooth_map(seed: int) -> NDArray[Any]:
    noise = np.random.default_rng(seed).standard_normal((ROMAN_ACTUATORS, ROMAN_ACTUATORS))
    smooth = ndimage.gaussian_filter(noise, 3)
    return np.asarray(smooth / smooth.std())


def _gain_map(seed: int, path: Path) -> None:
    _write_fits(path, 4.0 + 0.25 * _smooth_map(seed), BUNIT="nm/V")


def _flat_map(seed: int, path: Path) -> None:
    _write_fits(path, 20e-9 * _smooth_map(seed))


def _tie_map(path: Path) -> None:
    ties = np.zeros((ROMAN_ACTUATORS, ROMAN_ACTUATORS), np.int16)
    ties[33, 17] = -1
    ties[12, 28:30], ties[25:27, 9] = 1, 2
    _write_fits(path, ties)


CALIBRATIONS: dict[str, Callable[[Path], None]] = {
    "influence.fits": _influence,
    "segments.fits": _segmented_pupil,
    "dm1_gain.fits": partial(_gain_map, 1),
    "dm2_gain.fits": partial(_gain_map, 2),
    "dm1_flat.fits": partial(_flat_map, 3),
    "dm2_flat.fits": partial(_flat_map, 4),
    "dm1_ties.fits": _tie_map,
}
