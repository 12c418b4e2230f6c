"""The whole light path: commands in, the field in the hole out, with its derivatives.

Fields at the camera are square roots of normalised intensity. The mirrors' phase is never
linearised. Single fields are in double precision, and batches of derivatives in single.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.bench.model import Bench
from fpws_rt.optics.coronagraph import focal_plane_mask
from fpws_rt.optics.grid import grid_for
from fpws_rt.optics.hole import HoleCamera, HoleModes, hole_modes
from fpws_rt.optics.mirror import MirrorErrors, MirrorSurface, mirror_phase
from fpws_rt.optics.planes import Plane, planes_of
from fpws_rt.optics.propagators import Fraunhofer, Propagator, fresnel_step

# Kernels go through the optics this much at a time, so that they stay in the processor's cache.
BATCH_BYTES = 2**19


@dataclass(frozen=True, eq=False)
class OpticalErrors:
    """How a bench differs from its file. Maps are on the grid, keyed by plane."""

    wavefronts_m: dict[int, FloatArray]
    log_amplitudes: dict[int, FloatArray]
    mirrors: list[MirrorErrors]
    log_fields: FloatArray  # [bands]: the star's field is scaled by exp of this


class Optics:
    """The paper's known optics, into which whatever has been learnt can be folded."""

    def __init__(self, bench: Bench) -> None:
        self.bench, self.grid, self.planes = bench, grid_for(bench), planes_of(bench)
        self.mirrors = [MirrorSurface(mirror, self.grid) for mirror in bench.mirrors]
        ends = np.cumsum([mirror.size for mirror in bench.mirrors])
        self.slices = [slice(end - m.size, end) for end, m in zip(ends, bench.mirrors, strict=True)]
        self.stops = self._draw_stops()
        self.last_mirror_plane = max(i for i, plane in enumerate(self.planes) if plane.mirrors)
        bands = range(len(bench.bands))
        self.cameras = [HoleCamera(bench, self.grid, band) for band in bands]
        self.approaches = [self._approaches(band) for band in bands]
        clear = np.prod(list(self.stops.values()), axis=0).astype(complex)
        self._peaks = [abs(camera.core.forward(clear)).max() for camera in self.cameras]
        self._modes: dict[int, HoleModes] = {}
        self.set_errors(
            OpticalErrors({}, {}, [m.errors for m in self.mirrors], np.zeros(len(bench.bands)))
        )

    def set_errors(self, errors: OpticalErrors) -> None:
        """Fold errors into the optics, in place of any that were there."""
        self.errors = errors
        for mirror, own in zip(self.mirrors, errors.mirrors, strict=True):
            mirror.set_errors(own)
        self._fixed = [
            [
                self._fixed_transmission(index, band.wavelength_m)
                for index in range(len(self.planes))
            ]
            for band in self.bench.bands
        ]
        self._downstream: dict[int, dict[int, ComplexArray]] = {}

    def modes(self, band: int) -> HoleModes:
        if band not in self._modes:
            self._modes[band] = hole_modes(self.cameras[band], self.stops["lyot_stop"])
        return self._modes[band]

    def set_modes(self, band: int, modes: HoleModes) -> None:
        """Use a stored basis: a fresh one may differ from it by a rotation."""
        self._modes[band] = modes
        self._downstream.pop(band, None)

    def trace(self, commands: FloatArray, band: int) -> list[ComplexArray]:
        """[..., actuators] to the field [..., samples, samples] just after each plane."""
        field = np.exp(self.errors.log_fields[band] + 0j) / self._peaks[band]
        fields = []
        for index, approach in enumerate(self.approaches[band]):
            for step in approach:
                field = step.forward(field)
            field = field * self.transmission(index, commands, band)
            fields.append(field)
        return fields

    def field(self, commands: FloatArray, band: int) -> ComplexArray:
        """[..., actuators] to [..., hole pixels]."""
        return self.cameras[band].forward(self.trace(commands, band)[-1])

    def image(self, commands: FloatArray, band: int) -> ComplexArray:
        """[..., actuators] to the field over the whole calibrated frame."""
        return self.cameras[band].whole_frame.forward(self.trace(commands, band)[-1])

    def transmission(self, plane: int, commands: FloatArray, band: int) -> ComplexArray:
        """What one plane multiplies the field by."""
        fixed, mirrors = self._fixed[band][plane], self.planes[plane].mirrors
        if not mirrors:
            return fixed
        heights = reduce(
            np.add, (self.mirrors[m].heights(commands[..., self.slices[m]]) for m in mirrors)
        )
        phase = mirror_phase(heights, self.bench.bands[band].wavelength_m)
        half = np.tan(phase / 2)  # NumPy vectorises tan, but not cos, sin or a complex exp
        scale, turned = 2 / (1 + half * half), np.empty(phase.shape, complex)
        turned.real, turned.imag = scale - 1, scale * half
        turned *= fixed
        return turned

    def kernels(self, command: FloatArray, band: int) -> Iterator[tuple[int, ComplexArray]]:
        """Each plane, last first, with its kernel [modes, samples, samples] (the paper's K).

        A hole mode's amplitude is the sum of its kernel times the field just after that plane.
        """
        downstream = self._downstream_kernels(band)
        yield from downstream.items()
        kernel = downstream[self.last_mirror_plane]
        for plane in range(self.last_mirror_plane, 0, -1):
            kernel = self._step_back(kernel, plane, command, band)
            yield plane - 1, kernel

    def mode_jacobian(self, command: FloatArray, band: int) -> ComplexArray:
        """[modes, actuators]: each hole mode's amplitude for each metre commanded."""
        fields, parts = self.trace(command, band), {}
        for index, kernel in self.kernels(command, band):
            for m in self.planes[index].mirrors:
                by_height = self.by_height(kernel, fields[index], band)
                parts[m] = self.by_actuator(m, by_height) * self.mirrors[m].gains
            if len(parts) == len(self.mirrors):
                break
        return np.concatenate([parts[m] for m in sorted(parts)], axis=1)

    def jacobian(self, command: FloatArray, band: int) -> ComplexArray:
        """[hole pixels, actuators]: the field for each metre commanded."""
        single = self.mode_jacobian(command, band).astype(np.complex64)
        return np.asarray(self.modes(band).basis.astype(np.complex64) @ single, complex)

    def by_height(self, kernel: ComplexArray, field: ComplexArray, band: int) -> ComplexArray:
        """[samples², modes]: each mode's derivative with respect to a mirror's height map."""
        turned = 1j * mirror_phase(np.ones(()), self.bench.bands[band].wavelength_m) * field
        by_sample = kernel.reshape(len(kernel), -1).T
        return np.multiply(by_sample, turned.astype(kernel.dtype).reshape(-1, 1), order="C")

    def by_actuator(self, mirror: int, by_height: ComplexArray) -> ComplexArray:
        """[modes, actuators]: the same, with respect to each actuator's peak height."""
        parts = self.mirrors[mirror].single_influences @ by_height.view(np.float32)
        return np.asarray(parts.view(np.complex64).T)

    def off_axis_fields(
        self, command: FloatArray, band: int, y_lod: FloatArray, x_lod: FloatArray
    ) -> ComplexArray:
        """[hole pixels, y, x]: the field of a source as bright as the star at each sky position."""
        *_, (_, kernel) = self.kernels(command, band)
        entrance = self.trace(command, band)[0].astype(kernel.dtype)
        bench = self.bench
        per_m = bench.reference_wavelength_m / bench.bands[band].wavelength_m / bench.diameter_m
        tilted = Fraunhofer(self.grid, -y_lod * per_m, -x_lod * per_m).forward(kernel * entrance)
        return np.tensordot(self.modes(band).basis.astype(kernel.dtype), tilted, 1)

    def _downstream_kernels(self, band: int) -> dict[int, ComplexArray]:
        """The kernels behind the last mirror, which no command changes."""
        if band not in self._downstream:
            basis = np.ascontiguousarray(self.modes(band).basis.T, np.complex64)
            last, flat = len(self.planes) - 1, np.zeros(self.bench.command_size)
            kernels = {last: self.cameras[band].adjoint(basis).conj()}
            for plane in range(last, self.last_mirror_plane, -1):
                kernels[plane - 1] = self._step_back(kernels[plane], plane, flat, band)
            self._downstream[band] = kernels
        return self._downstream[band]

    def _step_back(
        self, kernel: ComplexArray, plane: int, command: FloatArray, band: int
    ) -> ComplexArray:
        transmission = self.transmission(plane, command, band).astype(kernel.dtype)
        earlier, at_once = np.empty_like(kernel), max(BATCH_BYTES // kernel[0].nbytes, 1)
        for start in range(0, len(kernel), at_once):
            adjoint: ComplexArray = kernel[start : start + at_once] * transmission
            np.conjugate(adjoint, out=adjoint)
            for step in reversed(self.approaches[band][plane]):
                adjoint = step.adjoint(adjoint)
            np.conjugate(adjoint, out=earlier[start : start + at_once])
        return earlier

    def _fixed_transmission(self, plane: int, wavelength_m: float) -> ComplexArray:
        exponent = np.zeros((self.grid.samples,) * 2, complex)
        exponent += self.errors.log_amplitudes.get(plane, 0.0)
        exponent += 2j * np.pi / wavelength_m * self.errors.wavefronts_m.get(plane, 0.0)
        stops = [self.stops[name] for name in self.planes[plane].stops]
        return np.asarray(np.exp(exponent) * np.prod(stops, axis=0))

    def _draw_stops(self) -> dict[str, FloatArray]:
        bench, grid, design = self.bench, self.grid, self.bench.coronagraph
        stops = {
            "pupil": grid.disc(bench.diameter_m),
            "lyot_stop": grid.disc(bench.diameter_m * design.lyot_stop_fraction),
        }
        masks = {"pupil": bench.pupil, "apodiser": design.apodiser, "lyot_stop": design.lyot_stop}
        return stops | {name: grid.resample(m) for name, m in masks.items() if m is not None}

    def _approaches(self, band: int) -> list[list[Propagator]]:
        """For each plane, the steps that lead to it from the one before."""
        wavelength_m = self.bench.bands[band].wavelength_m

        def travel(distance_m: float) -> list[Propagator]:
            return [fresnel_step(self.grid, wavelength_m, distance_m)] if distance_m else []

        def between(start: Plane, end: Plane) -> list[Propagator]:
            if start.after_mask == end.after_mask:
                return travel(end.distance_m - start.distance_m)
            mask = focal_plane_mask(self.bench, self.grid, band)
            return [*travel(-start.distance_m), mask, *travel(end.distance_m)]

        return [[], *map(between, self.planes, self.planes[1:])]
