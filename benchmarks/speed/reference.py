"""The reference bench, which lives beside the checkout and not in it."""

import importlib
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import Any

from fpws_rt import Bench, load_bench

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "reference_bench"


class NoReferenceError(Exception):
    """The reference bench is not there."""


def reference(module: str) -> ModuleType:
    """One of its modules."""
    if not FOLDER.is_dir():
        raise NoReferenceError("needs the reference bench in ../shared/reference_bench")
    if str(FOLDER) not in sys.path:
        sys.path.append(str(FOLDER))
    return importlib.import_module(module)


def described(scenario: Any, folder: Path | None = None) -> Bench:
    """A scenario as its owner knows it. With a folder, its file is kept there as bench.toml."""
    with tempfile.TemporaryDirectory() as passing:
        path = Path(folder or passing, "bench.toml")
        path.write_text(reference("scenarios").bench_file(scenario, "tcp://127.0.0.1:5555"))
        return load_bench(path)
