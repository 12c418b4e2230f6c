"""Checkpoints: NumPy's `.npz`, with a JSON header and no pickle."""

import json
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib.format import read_array, write_array

from fpws_rt.arrays import Arrays
from fpws_services.storage.files import StorageError, atomic_file, check_header, damaged, header

HEADER_MEMBER = "header.json"


@dataclass(frozen=True, eq=False)
class Checkpoint:
    state: Arrays
    estimator: str
    fingerprint: str  # of the bench
    blocks: int  # digested so far
    unix_s: float


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    facts = {name: value for name, value in vars(checkpoint).items() if name != "state"}
    with atomic_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(HEADER_MEMBER, json.dumps(header("checkpoint") | facts))
        for name, array in checkpoint.state.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                write_array(member, np.asarray(array), allow_pickle=False)


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
            facts = json.loads(archive.read(HEADER_MEMBER)) if HEADER_MEMBER in names else {}
            check_header(facts, "checkpoint", path)
            state = {}
            for name in names:
                if name != HEADER_MEMBER:
                    with archive.open(name) as member:
                        state[name.removesuffix(".npy")] = read_array(member, allow_pickle=False)
        return Checkpoint(
            state,
            str(facts["estimator"]),
            str(facts["fingerprint"]),
            int(facts["blocks"]),
            float(facts["unix_s"]),
        )
    except PermissionError as error:
        raise StorageError(f"cannot read {path}: {error.strerror}") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        MemoryError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise damaged(path, error) from error
