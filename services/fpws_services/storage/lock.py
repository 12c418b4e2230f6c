"""The lock that a running daemon holds on its folder. The kernel frees it when the daemon dies."""

import fcntl
import os
import time
from pathlib import Path

from fpws_services.storage.files import StorageError

LOCK_NAME = "lock"
# A reader that asks whether the folder is in use holds the lock for an instant: outlast it.
PATIENCE_S = 0.3
RETRY_S = 0.02


def acquire(folder: Path) -> int:
    """Lock a folder, and return the descriptor whose closing unlocks it."""
    try:
        descriptor = os.open(folder / LOCK_NAME, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise StorageError(f"cannot use {folder} for a run: {error.strerror}") from error
    deadline = time.monotonic() + PATIENCE_S
    while True:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return descriptor
        except OSError as error:
            if not isinstance(error, BlockingIOError):
                os.close(descriptor)
                raise StorageError(f"cannot lock {folder}: {error.strerror}") from error
            if time.monotonic() > deadline:
                os.close(descriptor)
                raise in_use(folder) from error
            time.sleep(RETRY_S)


def is_locked(folder: Path) -> bool:
    try:
        with (folder / LOCK_NAME).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def in_use(folder: Path) -> StorageError:
    return StorageError(f"{folder} is in use by a running fpws")
