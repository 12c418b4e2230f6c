"""Rotating logs, written in the background. Lines that a slow disk has no time for are dropped."""

import logging
import queue
import threading
from contextlib import suppress
from logging.handlers import RotatingFileHandler
from pathlib import Path

from fpws_services.text import printable

LOG_BYTES, OLD_LOGS = 5 * 2**20, 5
QUEUE_LINES = 10_000
CLOSING_S = 2.0


class _Log(RotatingFileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is shown in the status, and is no reason for a traceback."""


class Journal:
    """`fpws.log` has everything. `operator.log` has the operators' commands alone."""

    def __init__(self, folder: Path) -> None:
        self._all, self._operator = (
            _Log(
                folder / name,
                maxBytes=LOG_BYTES,
                backupCount=OLD_LOGS,
                encoding="utf-8",
                delay=True,
            )
            for name in ("fpws.log", "operator.log")
        )
        for log in (self._all, self._operator):
            log.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
        self._lines: queue.Queue[logging.LogRecord | None] = queue.Queue(QUEUE_LINES)
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def write(self, level: str, source: str, text: str) -> None:
        line = printable(f"{level} {source}: {text}")
        with suppress(queue.Full):
            self._lines.put_nowait(logging.makeLogRecord({"name": source, "msg": line}))

    def close(self) -> None:
        with suppress(queue.Full):
            self._lines.put(None, timeout=CLOSING_S)
        self._thread.join(CLOSING_S)

    def _work(self) -> None:
        while (record := self._lines.get()) is not None:
            self._all.handle(record)
            if record.name == "operator":
                self._operator.handle(record)
        for log in (self._all, self._operator):
            with suppress(OSError):
                log.close()
