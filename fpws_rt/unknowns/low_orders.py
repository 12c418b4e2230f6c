"""Focus to spherical, from misaligned optics before the mask and behind it."""

from collections.abc import Iterator

import numpy as np

from fpws_rt.arrays import Arrays, ComplexArray, FloatArray
from fpws_rt.optics.errors import OpticalErrors
from fpws_rt.optics.model import Optics
from fpws_rt.optics.response import Change, Response
from fpws_rt.optics.zernikes import BEYOND_TILT, zernikes
from fpws_rt.unknowns.family import Effect, Family, Slopes
from fpws_rt.unknowns.tilt import tilt_effects

# Radians rms of each: together, a bench that is aligned to a thirtieth of a wave.
SIGMA_RAD = 0.07


class LowOrders(Family):
    def __init__(self, optics: Optics, layout: Arrays) -> None:
        listed = [index for index, plane in enumerate(optics.planes) if plane.surfaces]
        self.optics, self.planes = optics, (listed[0], listed[-1])
        self.maps = zernikes(optics.grid, optics.bench.diameter_m)[BEYOND_TILT]
        self._flat = self.maps.reshape(len(self.maps), -1).T.astype(np.complex64)
        sigma_m = SIGMA_RAD * optics.bench.reference_wavelength_m / (2 * np.pi)
        self.sigmas = np.full(2 * len(self.maps), sigma_m)

    def apply(self, values: FloatArray, errors: OpticalErrors) -> None:
        for plane, own in zip(self.planes, np.split(values, 2), strict=True):
            added_m = np.tensordot(own, self.maps, 1)
            errors.wavefronts_m[plane] = errors.wavefronts_m.get(plane, 0.0) + added_m

    def slopes(self, change: Change) -> Slopes:
        wavenumber = 2 * np.pi / change.optics.bench.bands[change.band].wavelength_m

        def of(response: Response) -> ComplexArray:
            felt = (response.planes[plane].reshape(-1, len(self._flat)) for plane in self.planes)
            return np.hstack([each @ self._flat for each in felt]) * np.complex64(1j * wavenumber)

        return of

    def effects(self) -> Iterator[Effect]:
        for plane, own in zip(self.planes, np.split(np.eye(len(self.sigmas)), 2), strict=True):
            for key, by_path in tilt_effects(self.optics, plane):
                yield key, np.tensordot(by_path, self.maps, ([1, 2], [1, 2])) @ own
