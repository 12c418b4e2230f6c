"""Camera ingest: exposes each settled shot, keeps the exposure budget, and screens the frames."""

import time
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

from fpws_rt.bench.camera import FrameError
from fpws_rt.errors import MismatchError
from fpws_rt.records import Frame, Shot
from fpws_services.daemon.messages import Captured, Directive, Exposed, Message, Settled, Taken
from fpws_services.daemon.screening import SaturatedError, Screen
from fpws_services.daemon.service import TICK_S, Service
from fpws_services.daemon.timing import Backoff
from fpws_services.devices.hardware import CameraDevice, Exposure
from fpws_services.errors import DeviceError, RefusedError
from fpws_services.link import Patience
from fpws_services.storage import RawFrame, StorageError
from fpws_services.wire import WireError

# This many bad frames in a row are no accident, and hold the loop.
PERSISTENT_FRAMES = 5
FIRST_RETRY_S, LONGEST_RETRY_S = 0.1, 10.0
# A sum of floats may pass the budget by this share of it.
BUDGET_ROUNDING = 1e-9
# A frame that comes sooner than this share of its exposure is simulated.
CLOCKED_SHARE = 0.5
DUTY_FRAMES = 256  # over which the duty cycle is taken


class CameraService(Service, Patience):
    name = "camera"

    def start(self) -> None:
        self._bench = self.load_bench()
        self._screen = Screen(self._bench, self.board)
        self._device = CameraDevice(self._bench.camera.device, self)
        self._retry = Backoff(FIRST_RETRY_S, LONGEST_RETRY_S)
        self._bad_frames = 0
        self._trial: tuple[int, float] | None = None  # the band and exposure that must work again
        self._previous: Settled | None = None
        self._exposing: deque[tuple[float, float]] = deque(maxlen=DUTY_FRAMES)  # start, seconds
        self._latest: dict[str, Any] = {}
        self._asked_unix_s = 0.0
        self._recover()

    def deadline(self, seconds: float) -> float:
        self.board.camera_waits_until = max(time.monotonic() + seconds, self._busy_until())
        return float(self.board.camera_waits_until)

    def exhausted(self) -> bool:
        return self.ending

    def directed(self, previous: Directive) -> None:
        self._exposing.clear()
        if self.directive.retries != previous.retries:
            self._screen.forget_star()  # the operator may have dimmed it
            self._retry.reset()

    def handle(self, message: Message) -> None:
        if not isinstance(message, Settled):
            super().handle(message)
        elif not 0 <= message.shot.band < len(self._bench.bands):
            raise WireError("a shot is in a band that the bench lacks")
        elif not 0 < message.shot.exposure_s < np.inf:
            raise WireError("a shot's exposure is not a positive time")
        elif not self.fault and message.sequence == self.board.settled > self.board.exposed:
            self._shoot(message)

    def work(self) -> float:
        if self.board.camera_waits_until:  # and so the last wait is over
            self.board.camera_waits_until = self.board.exposing_until = 0
        if not self.fault:
            try:
                self._device.check()
            except DeviceError as error:
                self._fail(str(error))
        elif self._retry.due and not (self._trial and self.directive.mode != "hold"):
            self._recover()
        return TICK_S

    def report(self) -> dict[str, Any]:
        report, self._latest = self._latest, {}
        report["duty_cycle"] = None
        if self._exposing and self.running:
            exposed_s = sum(seconds for _, seconds in self._exposing)
            report["duty_cycle"] = exposed_s / (time.monotonic() - self._exposing[0][0])
        return report

    def end(self) -> None:
        if self.orphaned:  # the supervisor's own copy may be some seconds old
            with suppress(StorageError):
                ledger = self.board.ledger(self.launch.exposure_budget_s)
                self.folder.save_checkpoint("ledger", ledger)
        self._device.close()

    def _shoot(self, settled: Settled) -> None:
        shot, frame = settled.shot, None
        stale = 0 if self._repeats(settled) else self._bench.camera.stale_frames
        self._previous, exposure = None, None
        try:
            if self._affords((stale + 1) * shot.exposure_s):
                exposure = self._expose(shot.band, shot.exposure_s, stale, settled.sequence)
        except RefusedError as error:
            self._count_bad(shot, error)
        except DeviceError as error:
            self._trial = shot.band, 0.0
            self._fail(str(error))
            return
        # Read before the mirror driver hears of the frame, and moves on.
        held_still = self.board.settled == settled.sequence
        came = time.monotonic()
        self.post.send("mirror", Exposed(settled.sequence, came))
        self.board.exposed = settled.sequence
        if exposure is not None:
            self._previous = settled
            frame = self._ingest(settled, exposure, held_still)
        captured = Captured(
            settled.sequence, frame, settled.centre, settled.last, self.board.usable
        )
        self.post.send("estimator", captured)
        self.latencies.add("ingest", time.monotonic() - came)

    def _repeats(self, settled: Settled) -> bool:
        """Whether a free-running camera has been looking at this very shot all along."""
        old, new = self._previous, settled.shot
        return (
            self._bench.camera.stale_frames > 0
            and old is not None
            and (old.epoch, old.sequence + 1) == (settled.epoch, settled.sequence)
            and (old.shot.band, old.shot.exposure_s) == (new.band, new.exposure_s)
            and np.array_equal(old.shot.command, new.command)
        )

    def _affords(self, seconds: float) -> bool:
        budget_s = self.launch.exposure_budget_s
        return budget_s is None or self.board.spent_s + seconds <= budget_s * (1 + BUDGET_ROUNDING)

    def _busy_until(self) -> float:
        """An exposure that an earlier camera service began may still occupy the server."""
        return float(self.board.exposing_until + self._bench.camera.device.timeout_s)

    def _charge(self, seconds: float) -> float:
        """Whatever is asked for is charged, answered or not. Gives the time."""
        now = time.monotonic()
        self.board.spent_s += seconds
        self.board.exposing_until = now + seconds
        return now

    def _expose(self, band: int, seconds: float, stale: int, sequence: int = 0) -> Exposure:
        """The frame after `stale` others."""
        board, name = self.board, self._bench.bands[band].name
        for _ in range(stale):
            self._charge(seconds)
            self._device.discard(name, seconds)
            board.stale += 1
        started, self._asked_unix_s = self._charge(seconds), time.time()
        board.exposed = max(board.exposed, sequence)
        exposure = self._device.expose(name, seconds)
        wall_s = time.monotonic() - started
        board.spent_s += exposure.exposure_s - seconds
        board.exposing_until = 0
        if wall_s < CLOCKED_SHARE * exposure.exposure_s and not self._bench.camera.free_running:
            board.clocked_s = -np.inf
        board.clocked_s += min(wall_s, exposure.exposure_s)
        self._exposing.append((started, min(wall_s, exposure.exposure_s)))
        self.latencies.add("expose", wall_s)
        return exposure

    def _ingest(self, settled: Settled, exposure: Exposure, held_still: bool) -> Frame | None:
        shot, seconds = settled.shot, exposure.exposure_s
        frame, problem, ended_unix_s = None, None, time.time()
        rejected = "" if held_still else "the mirrors may have moved during the exposure"
        try:
            if held_still:
                electrons = self._screen.electrons(exposure, shot.band)
                frame = Frame(shot.command, shot.band, seconds, electrons, shot.role)
        except FrameError as error:
            problem, rejected = error, str(error)
        self.board.frames += 1
        raw = RawFrame(
            settled.sequence,
            exposure.raw,
            shot.command,
            shot.band,
            seconds,
            shot.role,
            self._asked_unix_s,
            ended_unix_s,
            rejected,
        )
        self.post.send("recorder", Taken(raw, self.board.frames))
        if problem:
            self._count_bad(shot, problem)
        if frame:
            self.board.usable += 1
            self.board.science_s += seconds if shot.role == "science" else 0.0
            self._bad_frames = 0
            self._retry.reset()
            self._latest = {"frame": frame, "sequence": settled.sequence, "unix_s": ended_unix_s}
        return frame

    def _count_bad(self, shot: Shot, error: Exception) -> None:
        self._bad_frames += 1
        reason = str(error).removeprefix("camera: ")
        if self._bad_frames == 1:
            self.tell("warning", f"left out a frame: {reason}")
        if self._bad_frames < PERSISTENT_FRAMES:
            return
        saturated = isinstance(error, SaturatedError)
        if not self.board.usable and saturated:
            raise MismatchError(
                "the first frames are saturated in the hole: check peak_e_per_s, the camera's "
                "saturation_adu and the star's place, or measure them with `fpws align`"
            )
        if not self.board.usable:
            raise DeviceError(f"camera: none of the first frames can be used: {reason}")
        self._trial = shot.band, shot.exposure_s if saturated else 0.0
        self._fail(f"camera: {reason}")

    def _recover(self) -> None:
        """Greet the camera and, if its frames were at fault, see one good frame."""
        camera, band, seconds = self._bench.camera, 0, 0.0
        if self._trial:
            band, seconds = self._trial
            seconds = camera.allowed_exposure(seconds or self._screen.star_exposure_s(band))
            if not self._affords((camera.stale_frames + 1) * seconds):
                # One lost last frame is no reason to fail a run that has had all its others.
                if self._bad_frames:
                    raise DeviceError(f"the budget ran out while the loop was held: {self.fault}")
                seconds = 0.0
        try:
            self._device.hello()
            if seconds:
                self._screen.electrons(self._expose(band, seconds, camera.stale_frames), band)
        except (DeviceError, FrameError) as error:
            self._fail(f"camera: {str(error).removeprefix('camera: ')}")
        else:
            self._trial, self._bad_frames = None, 0
            self.set_fault("")

    def _fail(self, fault: str) -> None:
        self._retry.failed()
        if not self.ending:
            self.set_fault(fault)
