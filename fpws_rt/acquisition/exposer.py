"""Taking a fresh exposure: settling, stale frames, many reads, and the time really used."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from fpws_rt.acquisition.attenuation import Attenuation
from fpws_rt.acquisition.beam import Beam, Expose
from fpws_rt.acquisition.darks import Darks
from fpws_rt.acquisition.exposures import (
    Exposure,
    ReadSum,
    checked_time,
    counts_and_time,
    split_exposure,
)
from fpws_rt.acquisition.screening import Screen, ScreenMemory
from fpws_rt.bench.camera import FrameError
from fpws_rt.bench.model import Bench

Wait = Callable[[float], object]

# A sum of floats may pass a budget by this share of it.
BUDGET_ROUNDING = 1e-9


class Exposer:
    """The camera's half of a `Station`. Whatever is asked for is counted, answered or not."""

    def __init__(
        self,
        bench: Bench,
        expose: Expose,
        wait: Wait = time.sleep,
        memory: ScreenMemory | None = None,
    ) -> None:
        self._bench, self._expose, self._wait = bench, expose, wait
        self._fresh_for: tuple[int, float] | None = None  # a band, and the seconds of a read
        self.screen = Screen(bench, lambda text: self.warn(text), memory)
        self.exposure_s = 0.0
        self.stale_frames = 0
        self._beam = Beam.of(expose)
        self.warn: Callable[[str], object] = logging.getLogger("fpws").warning
        self._attenuation, self._darks = Attenuation(bench), Darks(bench.camera)

    def prepare(
        self, band: int, exposure_s: float, frames: int = 1, spare_s: float = math.inf
    ) -> None:
        """Set the attenuator for a shot, and take darks if they are due and `spare_s` allows."""
        read_s = split_exposure(self._bench.camera, float(exposure_s), frames)[1]
        if self._darks.is_due(read_s, spare_s - exposure_s):
            self._refresh_darks(band, read_s)
        if self._attenuation.prepare(self._beam, read_s):
            self.scene_changed()

    def use(self, beam: Beam) -> None:
        """The shutter and the attenuator of a camera that has just been opened."""
        self._beam = beam
        self._attenuation.forget()

    def release(self) -> None:
        """Take the attenuator out again, if `prepare` has put it in."""
        self._attenuation.release(self._beam)

    def scene_changed(self) -> None:
        """A mirror or anything else in the beam has moved: frames under way are stale."""
        self._fresh_for = None

    def cost_s(self, band: int, exposure_s: float, frames: int = 1) -> float:
        """The exposure that `expose` would now ask for, stale frames included."""
        reads, read_s = split_exposure(self._bench.camera, exposure_s, frames)
        return (self._stale(band, read_s) + reads) * read_s

    def expose(
        self,
        band: int,
        exposure_s: float,
        frames: int = 1,
        wanted: Callable[[], bool] = lambda: True,
    ) -> Exposure:
        """Counts that began after the last change of scene, band or exposure.

        A sum leaves out reads that repeat earlier ones, and ends early once it is not `wanted`.
        Behind an attenuator, the time is that in which the undimmed star would give those counts.
        `FrameError` says that the camera's reply cannot be used.
        """
        exposure = self._darks.corrected(self._fresh(band, exposure_s, frames, wanted))
        self._attenuation.observe(
            exposure, split_exposure(self._bench.camera, exposure_s, frames)[1]
        )
        share = self._attenuation.transmission
        return exposure if share == 1 else replace(exposure, exposure_s=share * exposure.exposure_s)

    def _refresh_darks(self, band: int, read_s: float) -> None:
        if self._beam.shutter is None:
            self._darks.give_up()
            self.warn("camera.dark_refresh_s does nothing, since the camera offers no shutter")
            return
        try:
            self._beam.shutter(False)
            self.scene_changed()
            self._darks.refresh(lambda seconds: self._fresh(band, seconds, 1, lambda: True), read_s)
        except FrameError as error:
            self.warn(f"the darks are not refreshed: {error}")
        finally:
            self.scene_changed()
            self._beam.shutter(True)
        self._darks.done()

    def _fresh(
        self, band: int, exposure_s: float, frames: int, wanted: Callable[[], bool]
    ) -> Exposure:
        camera, name = self._bench.camera, self._bench.bands[band].name
        reads, read_s = split_exposure(camera, float(exposure_s), frames)
        stale, self._fresh_for = self._stale(band, read_s), None
        if camera.device.settle_s:
            self._wait(camera.device.settle_s)
        for _ in range(stale):
            self._discard(name, read_s)
        exposure = (
            self._read(name, read_s) if reads == 1 else self._sum(name, read_s, reads, wanted)
        )
        # A camera that lengthened these reads has lengthened the stale ones too.
        self.exposure_s += stale * max(exposure.exposure_s / exposure.reads - read_s, 0.0)
        self._fresh_for = band, read_s
        return exposure

    def _stale(self, band: int, read_s: float) -> int:
        return 0 if self._fresh_for == (band, read_s) else self._bench.camera.stale_frames

    def _discard(self, band: str, seconds: float) -> None:
        """Its exposure may be an earlier request's, so what the camera reports is not heeded."""
        self.exposure_s += seconds
        reply = self._expose(band, seconds)
        with suppress(FrameError):
            self.screen.is_new(counts_and_time(reply, seconds)[0])
        self.stale_frames += 1

    def _read(self, band: str, seconds: float) -> Exposure:
        self.exposure_s += seconds
        raw, reported_s = counts_and_time(self._expose(band, seconds), seconds)
        repeated = not self.screen.is_new(raw)
        used_s = checked_time(self._bench.camera, reported_s, seconds)
        self.exposure_s += used_s - seconds
        return Exposure(raw, used_s, repeated=repeated)

    def _sum(self, band: str, seconds: float, reads: int, wanted: Callable[[], bool]) -> Exposure:
        total = ReadSum(self._bench.camera)
        # A camera that lengthens each read gives fewer of them, and not a longer shot.
        last_start_s = self.exposure_s + (reads - 0.5) * seconds
        for _ in range(reads):
            read = self._read(band, seconds)
            if read.raw.shape != self._bench.camera.raw_shape:
                return read  # for the screen to refuse
            if not read.repeated:
                total.add(read)
            if self.exposure_s > last_start_s or not wanted():
                break
        return total.exposure() if total.reads else read
