"""The unknowns that all pixels share: surfaces, actuator gains, registration and flux.

Each is held in units of its prior's standard deviation, so the prior is the identity.
"""

from dataclasses import dataclass

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray, IntArray
from fpws_rt.estimation.series import Series, candidate_terms, lit_width_m
from fpws_rt.optics.mirror import GEOMETRY, MirrorErrors
from fpws_rt.optics.model import OpticalErrors, Optics
from fpws_rt.records import MirrorMap, SurfaceMap

# Prior standard deviations. Each is what a bench may be off by after routine calibration.
ACTUATOR_GAIN_SIGMA = 0.1
OVERALL_GAIN_SIGMA = 0.1
GEOMETRY_SIGMAS = np.array([0.25, 0.25, 0.01, 0.005, 0.03])  # in the order of GEOMETRY
LOG_FIELD_SIGMA = 0.1
# A surface's rms amplitude error for each radian of its rms phase error. It stands for coatings,
# and for phase errors of optics a little way from where the bench file puts them.
AMPLITUDE_PER_RADIAN = 0.15
# Terms are kept until those left out change the Jacobian by this share, rms.
TRUNCATION_ERROR = 0.003
# The filter's cost grows as the square of its size. It gets this many terms for each actuator
# that is lit on its largest mirror, and never more than the cap.
TERMS_PER_ACTUATOR = 8
MAX_TERMS = 7000
# An actuator whose influence on the hole is below this share of the largest learns no gain.
UNLIT = 0.01
# Coefficients are held within this many prior sigmas, so that a wrong bench file overflows nothing.
FARTHEST = 30.0

LAYOUT = ("term_planes", "term_is_amplitude", "term_orders", "term_sigmas", "actuators")


@dataclass(frozen=True, eq=False)
class _Part:
    """One surface's series: the paper's complex coefficients, as two real series."""

    plane: int
    series: Series  # the phase terms, then the amplitude terms
    phase_terms: int
    sigmas: FloatArray
    at: slice


class Unknowns:
    """Maps coefficients to optical errors, and gives the field's derivative for each.

    The layout is a table of arrays, so a checkpoint or a message can carry its own.
    """

    def __init__(self, optics: Optics, layout: Arrays) -> None:
        self.optics, self.layout = optics, layout
        self.parts: list[_Part] = []
        size = 0
        for plane in np.unique(layout["term_planes"]).tolist():
            own = layout["term_planes"] == plane
            series = Series.on(optics.grid, lit_width_m(optics, plane), layout["term_orders"][own])
            at = slice(size, size := size + int(own.sum()))
            phase_terms = int(np.sum(~layout["term_is_amplitude"][own]))
            self.parts.append(_Part(plane, series, phase_terms, layout["term_sigmas"][own], at))
        self.actuators: IntArray = layout["actuators"]  # those with a gain, as command indices
        self.gains = slice(size, size := size + len(self.actuators))
        per_mirror = 1 + len(GEOMETRY)  # an overall gain, then the geometry
        self.mirrors = [slice(size, size := size + per_mirror) for _ in optics.mirrors]
        self.fluxes = slice(size, size := size + len(optics.bench.bands))
        self.size = size
        self.folded: FloatArray = np.full(size, np.nan)  # the coefficients now in the optics

    @classmethod
    def choose(cls, optics: Optics, pre_mirror_only: bool = False) -> "Unknowns":
        """The terms that matter most here; of the surfaces, only the paper's g if so asked."""
        flat = np.zeros(optics.bench.command_size)
        reach = np.linalg.norm(optics.mode_jacobian(flat, 0), axis=0)
        movable = np.concatenate([m.limits.free.sum(axis=1) > 0 for m in optics.bench.mirrors])
        lit = (reach > UNLIT * reach.max()) & movable
        most = min(TERMS_PER_ACTUATOR * max(int(lit[s].sum()) for s in optics.slices), MAX_TERMS)
        planes = [
            index
            for index, plane in enumerate(optics.planes)
            if (plane.holds_pre_mirror_aberration if pre_mirror_only else plane.surfaces)
        ]
        layout = _choose_terms(optics, planes, most // 4 if pre_mirror_only else most)
        return cls(optics, layout | {"actuators": np.flatnonzero(lit)})

    def errors(self, coefficients: FloatArray) -> OpticalErrors:
        wavefronts_m, log_amplitudes = {}, {}
        for part in self.parts:
            values = coefficients[part.at] * part.sigmas
            is_phase = np.arange(len(values)) < part.phase_terms
            wavefronts_m[part.plane] = part.series.draw(values * is_phase)
            log_amplitudes[part.plane] = part.series.draw(values * ~is_phase)
        gains = np.ones(self.optics.bench.command_size)
        gains[self.actuators] += ACTUATOR_GAIN_SIGMA * coefficients[self.gains]
        mirrors = []
        for at, own in zip(self.mirrors, self.optics.slices, strict=True):
            overall, *geometry = coefficients[at]
            scale = np.exp(OVERALL_GAIN_SIGMA * overall)
            mirrors.append(MirrorErrors(scale * gains[own], GEOMETRY_SIGMAS * geometry))
        log_fields = LOG_FIELD_SIGMA * coefficients[self.fluxes]
        return OpticalErrors(wavefronts_m, log_amplitudes, mirrors, log_fields)

    def fold(self, coefficients: FloatArray) -> None:
        """Make these coefficients part of the known optics."""
        self.folded = coefficients[: self.size].clip(-FARTHEST, FARTHEST)
        self.optics.set_errors(self.errors(self.folded))

    def derivatives(self, command: FloatArray, band: int) -> ComplexArray:
        """[hole modes, unknowns], about the coefficients last folded in."""
        optics = self.optics
        fields, basis = optics.trace(command, band), optics.modes(band).basis
        result = np.zeros((basis.shape[1], self.size), np.complex64)
        wavenumber = 2 * np.pi / optics.bench.bands[band].wavelength_m
        parts = {part.plane: part for part in self.parts}
        for plane, kernel in optics.kernels(command, band):
            if part := parts.get(plane):
                scale = part.sigmas.astype(np.complex64)
                scale[: part.phase_terms] *= 1j * wavenumber
                lit = kernel * fields[plane].astype(np.complex64)
                result[:, part.at] = part.series.project(lit) * scale
            for mirror in optics.planes[plane].mirrors:
                by_height = optics.by_height(kernel, fields[plane], band)
                self._mirror_derivatives(mirror, command, by_height, result)
        amplitudes = basis.conj().T @ optics.cameras[band].forward(fields[-1])
        result[:, self.fluxes.start + band] = LOG_FIELD_SIGMA * amplitudes
        return result

    def surface_maps(self) -> tuple[SurfaceMap, ...]:
        """The surfaces last folded in, where the beam falls on them."""
        optics, maps = self.optics, []
        for part in self.parts:
            plane = optics.planes[part.plane]
            dark = optics.stops["lyot_stop" if plane.after_mask else "pupil"] < 0.5
            wavefront_m, amplitude = (
                np.where(dark, np.nan, values[part.plane])
                for values in (optics.errors.wavefronts_m, optics.errors.log_amplitudes)
            )
            maps.append(SurfaceMap(plane.name, optics.grid.sample_m, wavefront_m, amplitude))
        return tuple(maps)

    def mirror_maps(self, variances: FloatArray) -> tuple[MirrorMap, ...]:
        """The mirrors last folded in, given each coefficient's variance."""
        sigmas = np.full(self.optics.bench.command_size, ACTUATOR_GAIN_SIGMA)
        sigmas[self.actuators] *= np.sqrt(variances[self.gains])
        maps = []
        for surface, own in zip(self.optics.mirrors, self.optics.slices, strict=True):
            mirror, (shift_y, shift_x, rotation, *_) = surface.mirror, surface.errors.geometry
            maps.append(
                MirrorMap(
                    mirror.name,
                    surface.errors.gains.reshape(mirror.actuators),
                    sigmas[own].reshape(mirror.actuators),
                    (float(shift_y * mirror.pitch_m), float(shift_x * mirror.pitch_m)),
                    float(np.degrees(rotation)),
                )
            )
        return tuple(maps)

    def _mirror_derivatives(
        self, mirror: int, command: FloatArray, by_height: ComplexArray, result: ComplexArray
    ) -> None:
        surface, own, at = (
            self.optics.mirrors[mirror],
            self.optics.slices[mirror],
            self.mirrors[mirror],
        )
        by_peak = self.optics.by_actuator(mirror, by_height)
        mine = np.flatnonzero((self.actuators >= own.start) & (self.actuators < own.stop))
        actuators = self.actuators[mine]
        scale = surface.mirror.gain * np.exp(OVERALL_GAIN_SIGMA * self.folded[at.start])
        peaks = ACTUATOR_GAIN_SIGMA * scale * command[actuators]
        result[:, self.gains.start + mine] = by_peak[:, actuators - own.start] * peaks
        result[:, at.start] = by_peak @ (OVERALL_GAIN_SIGMA * surface.gains * command[own])
        slopes = (GEOMETRY_SIGMAS[:, None] * surface.geometry_slopes(command[own])).astype("f4")
        result[:, at.start + 1 : at.stop] = (slopes @ by_height.view("f4")).view("c8").T


def _choose_terms(optics: Optics, planes: list[int], most: int) -> Arrays:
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
    return {name: column[kept] for name, column in zip(LAYOUT[:-1], columns, strict=True)}
