"""Readiness and watchdog notices, as sd_notify(3) describes them."""

import os
import socket
import time
from contextlib import suppress

STATUS_S = 5.0  # between notices, unless the watchdog needs them sooner


class Notifier:
    """Does nothing unless systemd started this process."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        watchdog_us = os.environ.get("WATCHDOG_USEC", "")
        watchdog_s = int(watchdog_us) / 1e6 if watchdog_us.isdecimal() else float("inf")
        self._period_s, self._last = min(STATUS_S, watchdog_s / 3), 0.0

    def alive(self, state: str) -> None:
        if time.monotonic() - self._last > self._period_s:
            self._last = time.monotonic()
            self.send(f"WATCHDOG=1\nSTATUS={state}")

    def send(self, notice: str) -> None:
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.setblocking(False)
                sender.sendto(notice.encode(), self._address)
