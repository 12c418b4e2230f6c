"""Propagation through the simulated optics at one wavelength."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.bench.model import Place
from fpws_sim.grid import fourier_matrix
from fpws_sim.masks import FocalMask

if TYPE_CHECKING:
    from fpws_sim.optics import Optics

Elements = list[tuple[float, NDArray[Any]]]  # distance from the pupil plane, and transmission
Sky = tuple[float, float]  # (y, x) in λ/D
PEAK_SEARCH_LOD = 2  # how far from its place aberrations may put the star's brightest pixel


class Beam:
    """The light path at one wavelength, with all that does not change worked out."""

    def __init__(self, optics: "Optics", band: int, wavelength_m: float) -> None:
        self._optics, self._wavelength_m = optics, wavelength_m
        bench, grid = optics.bench, optics.grid
        self._transfers: dict[float, ComplexArray] = {}
        self._cycles_per_lod = bench.reference_wavelength_m / wavelength_m
        placed: dict[Place, Elements] = {
            place: [(distance, self._phasor(path)) for distance, path in screens]
            for place, screens in optics.screens.items()
        }
        self._source_optics, self._relay = placed["before_mirrors"], placed["before_mask"]
        if optics.apodiser is not None:
            self._relay.append((0.0, optics.apodiser))
        self._lyot: Elements = sorted(
            [(0.0, optics.stop), *placed["lyot_plane"]], key=lambda e: e[0]
        )
        # With nothing out of the Lyot plane, only the samples within the stop are ever needed.
        self._crop = crop = slice(0, grid.size)
        if not any(distance for distance, _ in self._lyot):
            passed = np.argwhere(optics.stop > 0)
            self._crop = crop = slice(int(passed.min()), int(passed.max()) + 1)
            self._lyot = [(0.0, np.prod([t for _, t in self._lyot], axis=0)[crop, crop])]
        self._mask = FocalMask(bench, band, wavelength_m, grid, crop)
        self._camera = self._focusing(bench.camera.y_lod), self._focusing(bench.camera.x_lod)
        self._polarisations: list[ComplexArray | float] = [1.0]
        if optics.polarisation_m.any():
            self._polarisations = [self._phasor(sign * optics.polarisation_m) for sign in (1, -1)]
        # The star's light before the mirrors, and the source's path that it is for.
        self._star: list[tuple[float, ComplexArray]] = []
        self._star_path_m: FloatArray | None = None

    def field(self, sky_lod: Sky) -> ComplexArray:
        ((_, field),) = self._before_mask(sky_lod, still=True)
        return self._focused(self._mask(field), *self._camera)

    def light(
        self, sky_lod: Sky, still: bool, leakage: float, seeing_m: FloatArray | float
    ) -> FloatArray:
        light = np.zeros(self._optics.bench.camera.shape)
        for share, field in self._before_mask(sky_lod, still, seeing_m):
            if leakage < 1:
                masked = self._focused(self._mask(field), *self._camera)
                light += share * (1 - leakage) * abs(masked) ** 2
            if leakage:
                untouched = self._focused(field[self._crop, self._crop], *self._camera)
                light += share * leakage * abs(untouched) ** 2
        return light

    def core(self) -> FloatArray:
        """The star with the mask out, on the pixels about its place, on the camera or off it."""
        camera, crop = self._optics.bench.camera, self._crop
        reach = round(PEAK_SEARCH_LOD * camera.px_per_lod)
        down, across = (
            self._focusing(
                (np.arange(-reach, reach + 1) + axis[0] * camera.px_per_lod % 1) / camera.px_per_lod
            )
            for axis in (camera.y_lod, camera.x_lod)
        )
        images = (
            share * abs(self._focused(field[crop, crop], down, across)) ** 2
            for share, field in self._before_mask((0.0, 0.0), still=False)
        )
        return np.asarray(sum(images))

    def _before_mask(
        self, sky_lod: Sky, still: bool, seeing_m: FloatArray | float = 0.0
    ) -> Iterator[tuple[float, ComplexArray]]:
        """Each pointing in each polarisation: its share of the light, and its field."""
        optics = self._optics
        mirrors: Elements = [
            (described.distance_m, self._phasor(2 * mirror.surface_m))
            for described, mirror in zip(optics.bench.mirrors, optics.mirrors, strict=True)
        ]
        if any(sky_lod) or still or np.any(seeing_m):
            entering = self._before_mirrors(sky_lod, still, seeing_m)
        else:
            if self._star_path_m is not optics.source_path_m:
                self._star = self._before_mirrors(sky_lod, still, seeing_m)
                self._star_path_m = optics.source_path_m
            entering = self._star
        for share, field in entering:
            yield share, self._through(field, mirrors + self._relay)

    def _before_mirrors(
        self, sky_lod: Sky, still: bool, seeing_m: FloatArray | float
    ) -> list[tuple[float, ComplexArray]]:
        optics, states = self._optics, []
        path_m = optics.source_path_m + seeing_m
        source = optics.source * self._phasor(path_m) if path_m.any() else optics.source
        places, shares = (np.zeros((1, 2)), np.ones(1)) if still else optics.pointings
        polarisations = [1.0] if still else self._polarisations
        for place_lod, share in zip(places + sky_lod, shares, strict=True):
            per_m = place_lod * self._cycles_per_lod / optics.grid.diameter_m
            tilted = source * np.outer(*fourier_matrix(-per_m, optics.grid.axis_m))
            for polarisation in polarisations:
                entering = self._through(tilted * polarisation, self._source_optics)
                states.append((share / len(polarisations), entering))
        return states

    def _focused(
        self, field: ComplexArray, down: ComplexArray, across: ComplexArray
    ) -> ComplexArray:
        return np.asarray(down @ self._through(field, self._lyot) @ across.T)

    def _through(self, field: ComplexArray, elements: Elements) -> ComplexArray:
        """From a pupil plane, to each element in turn, and back to that plane."""
        here_m = 0.0
        for distance_m, transmission in elements:
            field, here_m = self._step(field, distance_m - here_m) * transmission, distance_m
        return self._step(field, -here_m)

    def _step(self, field: ComplexArray, distance_m: float) -> ComplexArray:
        if not distance_m:
            return field
        if distance_m not in self._transfers:
            self._transfers[distance_m] = self._optics.grid.transfer(distance_m, self._wavelength_m)
        spectrum = fft.fft2(field)
        spectrum *= self._transfers[distance_m]
        return np.asarray(fft.ifft2(spectrum, overwrite_x=True))

    def _phasor(self, path_m: FloatArray) -> ComplexArray:
        return np.asarray(np.exp(2j * np.pi / self._wavelength_m * path_m))

    def _focusing(self, pixels_lod: FloatArray) -> ComplexArray:
        """[pixels, samples], which keeps the photons' number at every wavelength.

        Pixels past the grid's Nyquist frequency stay dark, not aliased.
        """
        grid = self._optics.grid
        per_m = pixels_lod * self._cycles_per_lod / grid.diameter_m
        seen = (abs(per_m) < 0.5 / grid.sample_m) * self._cycles_per_lod**0.5
        return np.asarray(fourier_matrix(per_m, grid.axis_m[self._crop]) * seen[:, None])
