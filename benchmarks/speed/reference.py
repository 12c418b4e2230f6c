"""The reference bench, which lives beside the checkout and not in it."""

import importlib
import sys
from pathlib import Path
from types import ModuleType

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
