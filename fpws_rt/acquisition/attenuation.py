"""Dimming a star that saturates the camera's shortest exposure, for as long as it does."""

from collections import deque

import numpy as np

from fpws_rt.acquisition.beam import Beam
from fpws_rt.acquisition.exposures import Exposure
from fpws_rt.bench.model import Bench

STEP = 10.0
LEAST_TRANSMISSION = 1e-6
HOLE_QUANTILE = 0.95  # the estimator does without the few pixels that are brighter
# The light is raised a step once a block's frames would all have filled less than this of the well.
ROOM, BLOCK_FRAMES = 0.6, 9
NEAR_SHORTEST = 2.0  # a longer exposure is better shortened than dimmed


class Attenuation:
    def __init__(self, bench: Bench) -> None:
        self._camera, self._hole = bench.camera, bench.hole
        self._wanted, self._asked = 1.0, np.nan  # where the attenuator stands is not yet known
        self._recent: deque[float] = deque(maxlen=BLOCK_FRAMES * len(bench.bands))
        self.transmission = 1.0

    def prepare(self, beam: Beam, read_s: float) -> bool:
        """Set the attenuator for reads of this length. Says whether it has moved."""
        wanted = self._wanted if self._is_shortest(read_s) else 1.0
        if beam.attenuator is None or wanted == self._asked:
            return False
        self.forget()  # in case the move fails
        self.transmission, self._asked = beam.attenuate(wanted), wanted
        return True

    def forget(self) -> None:
        """The attenuator may have been moved."""
        self._asked = np.nan

    def release(self, beam: Beam) -> None:
        if self._wanted < 1 or self.transmission < 1:
            self._wanted = 1.0
            self.prepare(beam, np.inf)

    def observe(self, exposure: Exposure, read_s: float) -> None:
        camera = self._camera
        if np.isnan(self._asked) or not self._is_shortest(read_s):
            return
        if exposure.raw.shape != camera.raw_shape or not np.isfinite(exposure.raw).any():
            return  # the screen refuses it
        wells = exposure.electrons(camera)[self._hole] / (exposure.reads * camera.saturation_e)
        if np.isnan(wells).mean() > 1 - HOLE_QUANTILE:
            self._wanted = max(min(self._wanted, self.transmission) / STEP, LEAST_TRANSMISSION)
            self._recent.clear()
            return
        if self._wanted == 1:
            return
        self._recent.append(np.nanquantile(wells, HOLE_QUANTILE) / self.transmission)
        brighter = min(self._wanted * STEP, 1.0)
        if len(self._recent) == self._recent.maxlen and max(self._recent) * brighter < ROOM:
            self._wanted = brighter

    def _is_shortest(self, read_s: float) -> bool:
        return read_s < NEAR_SHORTEST * self._camera.exposure_range_s[0]
