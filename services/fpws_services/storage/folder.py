"""A run's folder: private, locked while its daemon lives, and never overwritten."""

import json
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from fpws_rt.arrays import Arrays
from fpws_rt.records import Belief, Findings, Outcome
from fpws_services.storage import lock
from fpws_services.storage.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from fpws_services.storage.files import PARTIAL_SUFFIX, StorageError, write_json
from fpws_services.storage.manifest import (
    MANIFEST_NAME,
    Manifest,
    load_bench_copy,
    read_manifest,
    write_manifest,
)
from fpws_services.storage.results import (
    ESTIMATE_NAME,
    Estimate,
    read_result,
    summarise,
    write_result,
)
from fpws_services.storage.schema import create_database

if TYPE_CHECKING:
    from fpws_rt.bench import Bench

# "ledger" is the daemon's counts of frames and exposure.
# "start" is the estimator's state before its first block, where it began from an earlier run.
Part = Literal["estimator", "controller", "ledger", "start"]


class RunFolder:
    """Make one with `create` or `resume`, which lock it, or with `open`, which does not."""

    def __init__(self, path: Path, manifest: Manifest, held_lock: int | None = None) -> None:
        self.path = path
        self.manifest = manifest
        self.estimator = manifest.estimator
        self.fingerprint = manifest.fingerprint
        self.started_unix_s = manifest.started_unix_s
        self.recording_path = path / "recording.sqlite"
        self.summary_path = path / "summary.json"
        self.logs = path / "logs"
        self._checkpoints = path / "checkpoints"
        self._lock = held_lock

    @classmethod
    def create(cls, path: str | os.PathLike[str], bench: "Bench", estimator: str) -> Self:
        """Start a run in a folder that is new or empty."""
        path = Path(path).expanduser()
        held_lock = None
        try:
            _refuse_occupied(path)
            path.mkdir(0o700, parents=True, exist_ok=True)
            held_lock = lock.acquire(path)
            path.chmod(0o700)
            folder = cls(path, write_manifest(path, bench, estimator), held_lock)
            folder.logs.mkdir(0o700)
            folder._checkpoints.mkdir(0o700)
            create_database(folder.recording_path)
            held_lock = None  # the folder's now
            return folder
        except OSError as error:
            raise StorageError(f"cannot use {path} for a run: {error.strerror}") from error
        finally:
            if held_lock is not None:
                os.close(held_lock)

    @classmethod
    def resume(cls, path: str | os.PathLike[str], bench: "Bench | None" = None) -> Self:
        """Take over the folder of a run that has ended."""
        folder = cls.open(path)
        if bench is not None:
            _refuse_other_bench(folder.path, folder.fingerprint, bench)
        folder._lock = lock.acquire(folder.path)
        for directory in (folder.logs, folder._checkpoints):
            directory.mkdir(0o700, exist_ok=True)  # some archivers drop empty folders
        for partial in folder._checkpoints.glob(f".*{PARTIAL_SUFFIX}"):
            partial.unlink()
        return folder

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        path = Path(path).expanduser()
        return cls(path, read_manifest(path))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def in_use(self) -> bool:
        return lock.is_locked(self.path)

    def bench(self) -> "Bench":
        """The bench, from the folder's own copies of its files."""
        return load_bench_copy(self.path, self.manifest)

    def save_checkpoint(self, part: Part, state: Arrays, blocks: int = 0) -> None:
        # Each part has one writer, so what lies here was left by one that was killed.
        for partial in self._checkpoints.glob(f".{part}.*{PARTIAL_SUFFIX}"):
            partial.unlink(missing_ok=True)
        checkpoint = Checkpoint(state, self.estimator, self.fingerprint, int(blocks), time.time())
        write_checkpoint(self._checkpoints / f"{part}.npz", checkpoint)

    def load_checkpoint(self, part: Part, bench: "Bench | None" = None) -> Checkpoint | None:
        """A checkpoint of `bench`, or by default of this run's; None if there is none yet."""
        path = self._checkpoints / f"{part}.npz"
        if not path.exists():
            return None
        checkpoint = read_checkpoint(path)
        _refuse_other_bench(path, checkpoint.fingerprint, bench or self)
        return checkpoint

    def save_estimate(self, belief: Belief, findings: Findings) -> None:
        estimate = Estimate(belief, findings, self.fingerprint)
        write_result(self.path / ESTIMATE_NAME, "estimate", estimate)

    def load_estimate(self) -> Estimate | None:
        return read_result(self.path / ESTIMATE_NAME, "estimate", Estimate)

    def save_outcome(self, outcome: Outcome) -> None:
        write_result(self.path / "outcome.msgpack", "outcome", outcome)

    def load_outcome(self) -> Outcome | None:
        return read_result(self.path / "outcome.msgpack", "outcome", Outcome)

    def write_summary(self, *, frames: int, exposure_s: float, **extra: Any) -> dict[str, Any]:
        """Write `summary.json` from the saved estimate and outcome, and these facts."""
        summary = summarise(self.load_estimate(), self.load_outcome(), frames, exposure_s)
        summary |= {"estimator": self.estimator, **extra}
        write_json(self.summary_path, summary)
        return summary

    def final_summary(self) -> dict[str, Any] | None:
        """The summary, if the run has ended in good order."""
        try:
            summary = dict(json.loads(self.summary_path.read_bytes()))
        except (OSError, TypeError, ValueError):
            return None
        return summary if summary.get("state") == "finished" else None


def _refuse_occupied(path: Path) -> None:
    if not path.exists():
        return
    if not path.is_dir():
        raise StorageError(f"{path} is a file, not a folder")
    if lock.is_locked(path):
        raise lock.in_use(path)
    if (path / MANIFEST_NAME).exists():
        raise StorageError(
            f"{path} already holds a run: choose another folder, or carry on with --resume"
        )
    if any(entry.name != lock.LOCK_NAME for entry in path.iterdir()):
        raise StorageError(f"{path} is not empty: a run needs a new or empty folder")


def _refuse_other_bench(path: Path, fingerprint: str, bench: "Bench | RunFolder") -> None:
    if fingerprint != bench.fingerprint:
        raise StorageError(
            f"{path} is from another bench: the optics or the calibration files differ"
        )
