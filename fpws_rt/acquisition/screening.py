"""Which frames can be trusted."""

import math
import zlib
from collections import defaultdict
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from fpws_rt.acquisition.clipping import clipping_message, unstated_ceiling
from fpws_rt.acquisition.exposures import Exposure
from fpws_rt.arrays import FloatArray
from fpws_rt.bench.camera import FrameError
from fpws_rt.bench.model import Bench

REMEMBERED_FRAMES = 16  # that a new one must differ from
# With less of the hole than this to look at, a frame is taken to be broken.
LEAST_USABLE_SHARE = 0.1

# The star is watched in the speckles around the hole, which digging does not dim.
WATCH_RADIUS = 1.5  # times the hole's own
WATCH_PIXELS = 1024  # at most
LEAST_WATCH_PIXELS = 32  # with fewer around the hole, the hole itself is watched as well
# A quantile ignores cosmic rays and a saturated core. Noise alone lifts it by this many sigmas.
WATCH_QUANTILE, QUANTILE_OF_NOISE = 0.8, 0.84
# The star is lost below this share of its recent dimmest: far beyond probes and flicker.
LOST_SHARE = 0.05
# The dimmest level is forgotten by this factor with each frame.
FORGETTING = 1.01
SEEN_SIGMAS = 5.0  # of one pixel's noise: starlight that is surely there
UNSEEN_SIGMAS = 1.0  # what a wandering bias can pass for


class SaturatedError(FrameError):
    """Too little of the hole is below saturation."""


class RepeatedError(FrameError):
    """The camera has handed over these very counts before."""


class ScreenMemory(Protocol):
    """The daemon keeps this in shared memory, so that a restarted service is as wary as before."""

    checksums: Any  # of the last REMEMBERED_FRAMES frames, newest first
    star_e_per_s: Any  # by band: the recent dimmest of the speckles around the hole, or 0


class _OwnMemory:
    def __init__(self) -> None:
        self.checksums = [0] * REMEMBERED_FRAMES
        self.star_e_per_s: dict[int, float] = defaultdict(float)


class Screen:
    def __init__(
        self, bench: Bench, warn: Callable[[str], object], memory: ScreenMemory | None = None
    ) -> None:
        self._warn, self._seen_clipping = warn, False
        self._camera, self._memory = bench.camera, memory or _OwnMemory()
        self._hole = np.flatnonzero(bench.hole)
        radius = np.hypot(bench.camera.x_lod, bench.camera.y_lod[:, None])
        near = radius <= WATCH_RADIUS * radius[bench.hole].max()
        near &= ~np.broadcast_to(bench.camera.bad_pixels, near.shape)
        around = near & ~bench.hole
        watched = np.flatnonzero(around if around.sum() >= LEAST_WATCH_PIXELS else near)
        self._watched = watched[:: math.ceil(watched.size / WATCH_PIXELS)]
        self._rank = int(WATCH_QUANTILE * self._watched.size)
        self._dimmed_e_per_s: dict[int, float] = {}  # by band

    def electrons(self, exposure: Exposure, band: int) -> FloatArray:
        """The calibrated frame. Raises `FrameError`, saying why, if it must not be used."""
        electrons = self.readable(exposure)
        if exposure.repeated:
            raise RepeatedError("the frame repeats an earlier one")
        self._watch_star(electrons, band, exposure.exposure_s, exposure.reads)
        return electrons

    def readable(self, exposure: Exposure) -> FloatArray:
        """The same, with only the tests that need no earlier frame."""
        electrons = exposure.electrons(self._camera)
        if np.isfinite(electrons.take(self._hole)).mean() < LEAST_USABLE_SHARE:
            if np.isfinite(self._camera.arrange(exposure.raw).take(self._hole)).all():
                raise SaturatedError("the hole is saturated")
            raise FrameError("the frame is not finite")
        if not self._seen_clipping:
            self._watch_ceiling(self._camera.arrange(exposure.raw)[np.isfinite(electrons)])
        return electrons

    def is_new(self, raw: NDArray[Any]) -> bool:
        """Remember a frame. Those that go unused count too: a camera may freeze on one."""
        checksum = 1 + zlib.crc32(np.ascontiguousarray(raw).data)
        if checksum in self._memory.checksums[:]:
            return False
        self._memory.checksums[:] = [checksum, *self._memory.checksums[:-1]]
        return True

    def star_exposure_s(self, band: int) -> float:
        """An exposure that is sure to tell whether the star is there."""
        rate = self._memory.star_e_per_s[band]
        return 4 * SEEN_SIGMAS * self._noise_e(0.0) / rate if rate else 0.0

    def accept_dimmer_star(self) -> None:
        """Take the light that the rejected frames still showed, if any, as the new level."""
        for band, rate in self._dimmed_e_per_s.items():
            self._memory.star_e_per_s[band] = rate

    def _noise_e(self, exposure_s: float, reads: int = 1) -> float:
        variance = reads * self._camera.read_variance_e2 + self._camera.dark_e_per_s * exposure_s
        return math.sqrt(max(variance, 1.0))  # light comes in whole electrons

    def _watch_ceiling(self, counts: NDArray[Any]) -> None:
        """Exposures lengthen as the hole darkens, so clipping may begin at any time."""
        if (top := unstated_ceiling(self._camera, counts)) is not None:
            self._seen_clipping = True
            self._warn(clipping_message(self._camera, counts, top))

    def _watch_star(self, electrons: FloatArray, band: int, exposure_s: float, reads: int) -> None:
        noise_e, rate = self._noise_e(exposure_s, reads), self._memory.star_e_per_s[band]
        # A saturated pixel is NaN, which sorts last and fails every test below.
        level = float(np.partition(electrons.take(self._watched), self._rank)[self._rank])
        light_e, expected_e = level - QUANTILE_OF_NOISE * noise_e, rate * exposure_s
        dark = light_e < LOST_SHARE * expected_e + UNSEEN_SIGMAS * noise_e
        seen = light_e > SEEN_SIGMAS * noise_e
        if dark and expected_e > SEEN_SIGMAS * noise_e:
            if seen:
                self._dimmed_e_per_s[band] = light_e / exposure_s
            raise FrameError("the star is lost")
        if seen:
            self._dimmed_e_per_s.pop(band, None)
            self._memory.star_e_per_s[band] = min(light_e / exposure_s, FORGETTING * rate or np.inf)
