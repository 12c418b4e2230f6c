"""Each surface's phase and amplitude, as series: the paper's g, and the EAE's A."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray, IntArray
from fpws_rt.optics.errors import OpticalErrors
from fpws_rt.optics.model import Optics
from fpws_rt.optics.response import Change, Response
from fpws_rt.records import SurfaceMap
from fpws_rt.unknowns.family import Effect, Family, Slopes
from fpws_rt.unknowns.series import Series, candidate_terms, lit_width_m
from fpws_rt.unknowns.tilt import tilt_effects

# A surface's rms amplitude error for each radian of its rms phase error. It stands for coatings,
# and for phase errors of optics a little way from where the bench file puts them.
AMPLITUDE_PER_RADIAN = 0.15
# Terms are kept until those left out change the Jacobian by this share, rms.
TRUNCATION_ERROR = 0.003

TERMS = ("term_planes", "term_is_amplitude", "term_orders", "term_sigmas")


@dataclass(frozen=True, eq=False)
class _Part:
    plane: int
    series: Series
    is_phase: np.ndarray
    at: slice


class Surfaces(Family):
    def __init__(self, optics: Optics, layout: Arrays) -> None:
        self.optics = optics
        self.layout, self.sigmas, self.parts, size = layout, layout["term_sigmas"], [], 0
        for plane in np.unique(layout["term_planes"]).tolist():
            own = layout["term_planes"] == plane
            series = Series.on(optics.grid, lit_width_m(optics, plane), layout["term_orders"][own])
            at = slice(size, size := size + int(own.sum()))
            self.parts.append(_Part(plane, series, ~layout["term_is_amplitude"][own], at))

    @property
    def keys(self) -> IntArray:
        planes, is_amplitude, orders = (self.layout[name].astype(np.int64) for name in TERMS[:3])
        return np.asarray(((2 * planes + is_amplitude) << 32) + (orders[:, 0] << 16) + orders[:, 1])

    def apply(self, values: FloatArray, errors: OpticalErrors) -> None:
        for part in self.parts:
            errors.wavefronts_m[part.plane] = part.series.draw(values[part.at] * part.is_phase)
            errors.log_amplitudes[part.plane] = part.series.draw(values[part.at] * ~part.is_phase)

    def slopes(self, change: Change) -> Slopes:
        wavenumber = 2 * np.pi / change.optics.bench.bands[change.band].wavelength_m
        scales = np.where(self.layout["term_is_amplitude"], 1, 1j * wavenumber).astype("c8")

        def of(response: Response) -> ComplexArray:
            slopes = np.empty((len(response.readout), len(scales)), np.complex64)
            for part in self.parts:
                slopes[:, part.at] = part.series.project(response.planes[part.plane])
            return slopes * scales

        return of

    def effects(self) -> Iterator[Effect]:
        for part in self.parts:
            for key, by_path in tilt_effects(self.optics, part.plane):
                slopes = np.zeros((2, len(self.sigmas)))
                slopes[:, part.at] = part.series.project(by_path + 0j).real * part.is_phase
                yield key, slopes


def surface_maps(optics: Optics) -> tuple[SurfaceMap, ...]:
    """The surfaces that are folded into the optics, where the beam falls on them."""
    maps, errors = [], optics.errors
    for index, log_amplitude in sorted(errors.log_amplitudes.items()):
        plane = optics.planes[index]
        dark = optics.stops["lyot_stop" if plane.after_mask else "pupil"] < 0.5
        wavefront_m, amplitude = np.where(dark, np.nan, [errors.wavefronts_m[index], log_amplitude])
        maps.append(SurfaceMap(plane.name, optics.grid.sample_m, wavefront_m, amplitude))
    return tuple(maps)


def choose_terms(optics: Optics, planes: list[int], most: int) -> Arrays:
    """The terms whose prior changes the Jacobian most, grouped by plane with phase first."""
    wavenumber = 2 * np.pi / optics.bench.reference_wavelength_m
    tables = []
    for plane in planes:
        orders, shares, coupling = candidate_terms(optics, lit_width_m(optics, plane))
        rms_m = optics.planes[plane].wavefront_rms_m
        for is_amplitude, radians in enumerate(
            wavenumber * rms_m * np.array([1, AMPLITUDE_PER_RADIAN])
        ):
            sigmas = np.sqrt(shares) * (radians if is_amplitude else rms_m)
            same = np.ones(len(orders), int)
            effects = radians**2 * shares * coupling
            tables.append((plane * same, is_amplitude * same > 0, orders, sigmas, effects))
    *columns, effects = (np.concatenate(column) for column in zip(*tables, strict=True))
    weakest_first = np.argsort(effects, kind="stable")
    left_out = np.searchsorted(np.cumsum(effects[weakest_first]), TRUNCATION_ERROR**2)
    kept = np.sort(weakest_first[max(int(left_out), len(effects) - most) :])
    return {name: column[kept] for name, column in zip(TERMS, columns, strict=True)}
