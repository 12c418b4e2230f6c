"""A Lyot coronagraph in plain HCIPy, which stands in for your bench. It knows nothing of fpws."""

import hcipy
import numpy as np
from numpy.typing import NDArray

WAVELENGTH_M = 700e-9
DIAMETER_M = 4.4e-3
ACTUATORS = 12
PITCH_M = 400e-6
COUPLING = 0.15  # an actuator's height at its neighbour
PEAK_E_PER_S = 1e8


class System:
    def __init__(self, seed: int = 0) -> None:
        self.random = np.random.default_rng(seed)
        lod = WAVELENGTH_M / DIAMETER_M
        pupil = hcipy.make_pupil_grid(96, 1.2 * DIAMETER_M)
        self.camera = hcipy.make_focal_grid(q=3, num_airy=6, spatial_resolution=lod)
        self.focus = hcipy.FraunhoferPropagator(pupil, self.camera)

        def disc(diameter: float, grid: hcipy.Grid) -> hcipy.Field:
            return hcipy.evaluate_supersampled(hcipy.make_circular_aperture(diameter), grid, 8)

        # A few ripples of wavefront error, which the bench file gives only as an rms.
        cycles, phases = self.random.normal(0, 2.5, (40, 2)), self.random.uniform(0, 7, (40, 1))
        error = np.cos(2 * np.pi * cycles @ pupil.points.T / DIAMETER_M + phases).sum(axis=0)
        phase = 2 * np.pi * 10e-9 * error / error.std() / WAVELENGTH_M
        self.star = hcipy.Wavefront(disc(DIAMETER_M, pupil) * np.exp(1j * phase), WAVELENGTH_M)

        self.mirror = hcipy.DeformableMirror(
            hcipy.make_gaussian_influence_functions(pupil, ACTUATORS, PITCH_M, COUPLING)
        )
        mask_grid = hcipy.make_focal_grid(q=12, num_airy=2.5, spatial_resolution=lod)
        self.stop = hcipy.Apodizer(disc(0.75 * DIAMETER_M, pupil))
        self.mask = hcipy.LyotCoronagraph(pupil, 1 - disc(2 * 2.2 * lod, mask_grid))
        self.peak = self.focus(self.stop(self.star)).intensity.max()

    def image(self) -> NDArray[np.float64]:
        """Normalised intensity, with no noise."""
        light = self.focus(self.stop(self.mask(self.mirror(self.star))))
        return np.asarray(light.intensity.shaped / self.peak)

    def apply(self, mirror: str, surface_m: NDArray[np.float64]) -> None:
        self.mirror.actuators = surface_m.ravel()

    def expose(self, band: str, seconds: float) -> NDArray[np.uint16]:
        electrons = self.random.poisson(self.image() * PEAK_E_PER_S * seconds)
        counts = electrons + self.random.normal(100, 2, electrons.shape)
        return np.clip(np.rint(counts), 0, 65535).astype(np.uint16)
