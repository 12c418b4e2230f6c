"""The wavelengths that stand for each band. They do not interfere, and share the optics."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.bench.model import Band, Bench
from fpws_rt.optics.grid import hole_reach_cycles
from fpws_rt.optics.model import Optics

# Across a filter, a speckle at the hole's edge moves by some λ/D. One wavelength serves up to the
# first of these, and each further one serves for the second.
STILL_LOD, LOD_PER_COLOUR = 0.005, 0.5
# A mirror can null two wavelengths and leave the light between them, which matters beyond this.
PAIR_LOD = 0.3
MOST_COLOURS = 7


class Colours:
    """`bench` has one narrow band for each colour; band b of the original is `of_band[b]`."""

    def __init__(self, bench: Bench, resolved: bool = True) -> None:
        narrow: list[Band] = []
        shares, self.of_band = [], []
        for band in bench.bands:
            wavelengths_m: FloatArray = np.array([band.wavelength_m])
            own: FloatArray = np.ones(1)
            if resolved and (count := _count(bench, *band.colours(2))) > 1:
                wavelengths_m, own = band.colours(count)
            self.of_band.append(list(range(len(narrow), len(narrow) + len(own))))
            narrow += [
                replace(band, wavelength_m=float(w), bandwidth_m=0.0, spectrum=None)
                for w in wavelengths_m
            ]
            shares += list(own)
        self.shares = np.array(shares)  # of each colour in its band
        self.bands = np.array([b for b, own in enumerate(self.of_band) for _ in own])
        self.to_bands = self.shares * (self.bands == np.arange(len(bench.bands))[:, None])
        # The colour whose field stands for each band.
        self.central = [own[int(self.shares[own].argmax())] for own in self.of_band]
        design = bench.coronagraph
        if design.focal_mask is not None:
            design = replace(design, focal_mask=design.focal_mask[self.bands])
        self.bench = replace(bench, bands=tuple(narrow), coronagraph=design)

    def __len__(self) -> int:
        return len(self.shares)


@dataclass(frozen=True)
class CentralColours:
    """The optics of the colours, asked by band."""

    optics: Optics
    colours: Colours

    def field(self, commands: FloatArray, band: int) -> ComplexArray:
        return self.optics.field(commands, self.colours.central[band])


def _count(bench: Bench, wavelengths_m: np.ndarray, shares: np.ndarray) -> int:
    mean_m = shares @ wavelengths_m
    width = np.sqrt(12 * shares @ (wavelengths_m - mean_m) ** 2) / mean_m
    moved_lod = width * hole_reach_cycles(bench)
    if moved_lod < STILL_LOD:
        return 1
    fewest = 2 if moved_lod < PAIR_LOD else 3
    return min(max(1 + math.ceil(moved_lod / LOD_PER_COLOUR), fewest), MOST_COLOURS)
