"""`run.json`, and the copy of the bench that makes a run folder complete in itself."""

import json
import platform
import re
import shutil
import time
from dataclasses import asdict, dataclass
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from fpws_services.storage.files import (
    StorageError,
    atomic_file,
    check_header,
    damaged,
    header,
    write_json,
)

if TYPE_CHECKING:
    from fpws_rt.bench import Bench

MANIFEST_NAME = "run.json"
BENCH_FOLDER = "bench"
BENCH_NAME = "bench.toml"
# The packages whose version can change a number.
VERSIONED = ("fpws", "numpy", "scipy", "numba", "astropy")
# The end of a name is kept, since it tells the format; file systems allow 255 bytes.
LONGEST_NAME = 100


@dataclass(frozen=True)
class Manifest:
    estimator: str
    fingerprint: str
    started_unix_s: float
    versions: dict[str, str]
    files: dict[str, str]  # a name as the bench file writes it, to its copy's name


def write_manifest(folder: Path, bench: "Bench", estimator: str) -> Manifest:
    copies = folder / BENCH_FOLDER
    copies.mkdir(0o700)
    with atomic_file(copies / BENCH_NAME) as file:
        file.write(bench.text.encode())
    files = {}
    for number, (written, source) in enumerate(bench.files.items(), 1):
        name = re.sub(r"[^A-Za-z0-9._-]", "_", source.name)[-LONGEST_NAME:]
        files[written] = f"{number}-{name}"
        with source.open("rb") as original, atomic_file(copies / files[written]) as copy:
            shutil.copyfileobj(original, copy)
    versions = {"python": platform.python_version()} | {name: _version(name) for name in VERSIONED}
    manifest = Manifest(estimator, bench.fingerprint, time.time(), versions, files)
    write_json(folder / MANIFEST_NAME, header("run") | asdict(manifest))
    return manifest


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST_NAME
    try:
        if not folder.is_dir():
            problem = "is not a folder" if folder.exists() else "does not exist"
            raise StorageError(f"{folder} {problem}: give the folder of a run")
        if not path.exists():
            raise StorageError(f"{folder} is not a run folder: it has no {MANIFEST_NAME}")
        content = json.loads(path.read_bytes())
        check_header(content, "run", path)
        manifest = Manifest(
            str(content["estimator"]),
            str(content["fingerprint"]),
            float(content["started_unix_s"]),
            dict(content["versions"]),
            dict(content["files"]),
        )
        if any(Path(name).name != name for name in manifest.files.values()):
            raise ValueError("it names a file outside the run folder")
    except OSError as error:
        raise StorageError(f"cannot read {path}: {error.strerror}") from error
    except (KeyError, RecursionError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
    return manifest


def load_bench_copy(folder: Path, manifest: Manifest) -> "Bench":
    from fpws_rt.bench import load_bench  # slow to import, and the recorder has no need of it

    copies = folder / BENCH_FOLDER
    files = {written: copies / name for written, name in manifest.files.items()}
    return load_bench(copies / BENCH_NAME, files=files)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "unknown"
