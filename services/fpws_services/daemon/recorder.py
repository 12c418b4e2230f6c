"""The recorder's process: hears everything, and slows nothing."""

import time
from typing import Any

from fpws_services.daemon.messages import Message, Taken
from fpws_services.daemon.service import TICK_S, Service
from fpws_services.storage import BlockEntry, Entry, Event, Progress, RecordingWriter

# Entries gather for this long, since each transaction waits for the disk.
GATHER_S = 0.05
# At the end, the others have nothing more to send once they have been silent this long.
LAST_WORDS_S = 0.05
ORPHANED_LAST_WORDS_S = 0.5


class RecorderService(Service):
    name = "recorder"
    orphan_grace_s = 10.0

    def start(self) -> None:
        self._writer = RecordingWriter(self.folder, self.launch.recording_cap_bytes)
        self._entries: list[Entry] = []
        self._written = 0.0
        self._counted = self._writer.recorded_frames + self._writer.unrecorded_frames

    def handle(self, message: Message) -> None:
        if isinstance(message, Taken):
            self._count_missed(message.number - 1)
            self._counted += 1
            self._entries.append(message.frame)
        elif isinstance(message, BlockEntry | Progress | Event):
            self._entries.append(message)
        else:
            super().handle(message)

    def work(self) -> float:
        wait_s = self._written + GATHER_S - time.monotonic()
        if self._entries and (wait_s <= 0 or len(self._entries) >= self.launch.queue_frames):
            self._write()
        return max(wait_s, 0.0) if self._entries else TICK_S

    def report(self) -> dict[str, Any]:
        return {"recorded": self._writer.recorded_frames, "problem": self._writer.problem}

    def end(self) -> None:
        silence_s = ORPHANED_LAST_WORDS_S if self.orphaned else LAST_WORDS_S
        while self.listen(silence_s):
            self._write()
        self._count_missed(self.board.frames)
        self._write()
        self._writer.close()

    def _count_missed(self, frames: int) -> None:
        if frames > self._counted:
            self._writer.note_missed(frames - self._counted)
            self._counted = frames

    def _write(self) -> None:
        problem = self._writer.problem
        self._writer.write(self._entries)
        self._entries, self._written = [], time.monotonic()
        if self._writer.problem and not problem:
            self.tell("warning", f"frames are not being recorded: {self._writer.problem}")
