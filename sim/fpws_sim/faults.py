"""The ways in which the simulator's devices can be made to misbehave."""

import re
import threading
from dataclasses import dataclass

from fpws_rt.errors import FpwsError

CAMERA_FAULTS = (
    "late",  # the frame comes after `delay_s`
    "missing",  # no exposure, and no reply
    "repeated",  # the last frame again
    "frozen",  # the same, until cleared
    "misshapen",
    "nan",
    "saturated",
    "star_lost",
    "bump",  # the wavefront before the mirrors jumps by `rms_m`
    "restart",  # the server drops its connections for `delay_s`; the bench keeps its state
)
MIRROR_FAULTS = (
    "refused",
    "unacknowledged",  # the mirror moves, but there is no reply
    "ignored",  # neither
    "slow",  # the mirror moves, and the reply comes, after `delay_s`
)
FAULTS = CAMERA_FAULTS + MIRROR_FAULTS
_FLAG = re.compile(r"(\w+)(?:@([0-9]{1,9}))?(?:x([1-9][0-9]{0,8}|inf))?(?::([0-9.e+-]+))?")


@dataclass
class Fault:
    kind: str
    count: float = 1  # of the requests that it spoils; may be infinite
    after_frames: int = 0  # it waits until this many frames have been asked for
    delay_s: float = 8.0  # past a device's default time-out
    rms_m: float = 1e-9

    def __post_init__(self) -> None:
        if self.kind not in FAULTS:
            raise FpwsError(f"{self.kind!r} is not a fault; they are {', '.join(FAULTS)}")
        if not (0 <= self.delay_s <= 3600 and 0 <= self.rms_m <= 1e-6):
            raise FpwsError("a fault's delay is 0 to 3600 s, and a bump is 0 to 1e-6 m")

    @classmethod
    def from_flag(cls, flag: str) -> "Fault":
        """KIND[@FRAME][xCOUNT][:SIZE]. SIZE is metres for a bump, and else seconds."""
        match = _FLAG.fullmatch(re.sub(r"^([a-z_]+)(x[0-9]|xinf)", r"\1@0\2", flag.lower()))
        try:
            if not match:
                raise ValueError
            kind, frame, count, size = match.groups()
            fault = cls(kind, float(count or usual_count(kind)), int(frame or 0))
            if size is None:
                return fault
            sizes = (fault.delay_s, float(size)) if kind == "bump" else (float(size), fault.rms_m)
        except ValueError:
            raise FpwsError(f"--fault {flag!r} is not like KIND@FRAMExCOUNT:SIZE") from None
        return cls(kind, fault.count, fault.after_frames, *sizes)


def usual_count(kind: str) -> float:
    return float("inf") if kind == "frozen" else 1


class FaultQueue:
    """Faults that wait for a request to spoil. Any thread may add to it."""

    def __init__(self) -> None:
        self._waiting: list[Fault] = []
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, fault: Fault) -> None:
        with self._lock:
            self._waiting.append(fault)

    def clear(self) -> None:
        with self._lock:
            self._waiting.clear()

    def take(self, kinds: tuple[str, ...], frames: int) -> Fault | None:
        """The first fault of these kinds that is due, used once."""
        with self._lock:
            for fault in self._waiting:
                if fault.kind in kinds and frames >= fault.after_frames:
                    fault.count -= 1
                    self._waiting = [other for other in self._waiting if other.count > 0]
                    return fault
        return None
