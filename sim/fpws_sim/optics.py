"""The simulated light path, from the star to the camera's pixels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from fpws_rt.arrays import ComplexArray, FloatArray
from fpws_rt.bench.model import Bench, Place
from fpws_sim.grid import Grid, fourier_matrix
from fpws_sim.masks import FocalMask
from fpws_sim.mirror import SimulatedMirror
from fpws_sim.truth import Truth

Screens = list[tuple[float, FloatArray]]  # distance from the pupil plane, and optical path
Elements = list[tuple[float, NDArray[Any]]]  # distance, and transmission
PEAK_SEARCH_LOD = 2  # how far from its place aberrations may put the star's brightest pixel


class Optics:
    """Fields are square roots of normalised intensity, on the calibrated frame."""

    def __init__(self, bench: Bench, truth: Truth, rng: np.random.Generator) -> None:
        self.bench = bench
        self.grid = grid = Grid(bench)
        coronagraph = bench.coronagraph
        aperture = grid.resampled(bench.pupil) if bench.pupil else grid.circle(bench.diameter_m)
        self.lit = aperture > aperture.max() / 2
        self.source = aperture * np.exp(grid.screen(truth.amplitude_rms, self.lit, rng))
        self.source_path_m = np.zeros_like(aperture)  # what drift and bumps have added
        self.screens: dict[Place, Screens] = {
            "before_mirrors": [],
            "before_mask": [],
            "lyot_plane": [],
        }
        for surface in bench.surfaces:
            path = grid.screen(surface.wavefront_rms_m * truth.surface_scale, self.lit, rng)
            self.screens[surface.place].append((surface.distance_m, path))
        self.mirrors = [SimulatedMirror(mirror, truth, grid, rng) for mirror in bench.mirrors]
        if truth.unlisted_rms_m:
            path = grid.screen(truth.unlisted_rms_m, self.lit, rng)
            self.screens["before_mask"].append((truth.unlisted_distance_m, path))
        self.apodiser = grid.resampled(coronagraph.apodiser) if coronagraph.apodiser else None
        self.stop = (
            grid.resampled(coronagraph.lyot_stop)
            if coronagraph.lyot_stop
            else grid.circle(bench.diameter_m * coronagraph.lyot_stop_fraction)
        )
        self._beams = [_Beam(self, band) for band in range(len(bench.bands))]

    def field(self, band: int, sky_lod: tuple[float, float] = (0.0, 0.0)) -> ComplexArray:
        """Of a point source at (y, x), with the mirrors as they are."""
        return self._beams[band].field(sky_lod)

    def disturb(self, rms_m: float, rng: np.random.Generator) -> None:
        """Add a random error to the wavefront before the mirrors."""
        self.source_path_m = self.source_path_m + self.grid.screen(rms_m, self.lit, rng)
        for beam in self._beams:
            beam.star = None


class _Beam:
    """The light path at one wavelength, with all that does not change worked out."""

    def __init__(self, optics: Optics, band: int) -> None:
        self._optics = optics
        bench, grid = optics.bench, optics.grid
        self._wavelength_m = bench.bands[band].wavelength_m
        self._transfers: dict[float, ComplexArray] = {}
        self._per_m_per_lod = bench.reference_wavelength_m / self._wavelength_m / bench.diameter_m
        self.star: ComplexArray | None = None  # as it reaches the mirrors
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
        self._mask = FocalMask(bench, band, grid, crop)

        camera = bench.camera
        self._down, self._across = self._focusing(camera.y_lod), self._focusing(camera.x_lod)
        reach = round(PEAK_SEARCH_LOD * camera.px_per_lod)
        down, across = (
            self._focusing(
                (np.arange(-reach, reach + 1) + axis[0] * camera.px_per_lod % 1) / camera.px_per_lod
            )
            for axis in (camera.y_lod, camera.x_lod)
        )
        unmasked = self._through(self._before_mask((0.0, 0.0))[crop, crop], self._lyot)
        self._down /= abs(down @ unmasked @ across.T).max()

    def field(self, sky_lod: tuple[float, float]) -> ComplexArray:
        stopped = self._through(self._mask(self._before_mask(sky_lod)), self._lyot)
        return np.asarray(self._down @ stopped @ self._across.T)

    def _before_mask(self, sky_lod: tuple[float, float]) -> ComplexArray:
        optics = self._optics
        if any(sky_lod):
            down, across = fourier_matrix(
                -np.array(sky_lod) * self._per_m_per_lod, optics.grid.axis_m
            )
            field = self._entering(np.outer(down, across))
        else:
            field = self.star = self._entering(1.0) if self.star is None else self.star
        mirrors: Elements = [
            (described.distance_m, self._phasor(2 * mirror.surface_m))
            for described, mirror in zip(optics.bench.mirrors, optics.mirrors, strict=True)
        ]
        return self._through(field, mirrors + self._relay)

    def _entering(self, tilt: ComplexArray | float) -> ComplexArray:
        source = self._optics.source * self._phasor(self._optics.source_path_m) * tilt
        return self._through(source, self._source_optics)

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
        return np.asarray(
            fft.ifft2(fft.fft2(field) * self._transfers[distance_m], overwrite_x=True)
        )

    def _phasor(self, path_m: FloatArray) -> ComplexArray:
        return np.asarray(np.exp(2j * np.pi / self._wavelength_m * path_m))

    def _focusing(self, pixels_lod: FloatArray) -> ComplexArray:
        """[pixels, samples]. Pixels past the grid's Nyquist frequency stay dark, not aliased."""
        grid, per_m = self._optics.grid, pixels_lod * self._per_m_per_lod
        seen = abs(per_m) < 0.5 / grid.sample_m
        return np.asarray(fourier_matrix(per_m, grid.axis_m[self._crop]) * seen[:, None])
