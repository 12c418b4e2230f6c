"""The calibration files that a bench file names: where they are, and their units."""

import math
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpws_rt.bench.formats import read_array, require_size
from fpws_rt.bench.schema import MAX_PIXELS_ACROSS, FileTable, HeightFile, MeasuredFile
from fpws_rt.bench.stacks import clipped_mean
from fpws_rt.bench.tables import quoted
from fpws_rt.bench.text_arrays import is_count
from fpws_rt.bench.units import EXPOSURE_KEYWORDS, in_seconds, is_unit, quantity_in, spelling
from fpws_rt.errors import BenchError

UNIT_KEYWORDS = ("BUNIT", "UNITS", "UNIT")
HEADER_TOLERANCE = 0.02  # by which a header's figure may be rounded


@dataclass(frozen=True, eq=False)
class ArrayFile:
    """The array that one key names, in native float64 or complex128, with no spare axis."""

    label: str  # the key and the file, for messages
    values: NDArray[Any]
    header: Mapping[str, Any]
    notes: list[str]  # the bench's

    def note(self, message: str) -> None:
        self.notes.append(f"{self.label}: {message}")

    def fault(self, message: str) -> BenchError:
        return BenchError(f"{self.label}: {message}")

    def real(self, shape: tuple[int, int] | None = None, owner: str = "") -> NDArray[Any]:
        """The values, if they are one real image, of the shape that `owner` has."""
        values = self.values
        if values.dtype.kind == "c":
            raise self.fault("holds complex numbers, where real ones are needed")
        if values.ndim == 3:
            raise self.fault(f"holds {len(values)} images; choose one with plane = N, from 0")
        if shape is not None and values.shape == (shape[0] + 1, shape[1]) and is_count(values[0]):
            values = values[1:]  # a row of column numbers
        if shape is not None and values.shape != shape:
            hint = "; is it transposed?" if values.shape[::-1] == shape else ""
            raise self.fault(f"has shape {list(values.shape)}, but {owner} is {list(shape)}{hint}")
        if values.ndim != 2:
            raise self.fault(f"has shape {list(values.shape)}, which is not an image")
        return values

    def columns(self, count: int, meaning: str) -> NDArray[Any]:
        """A table of finite numbers as [rows, count], whichever way round it was saved."""
        values = self.real()
        if count not in values.shape:
            raise self.fault(f"has shape {list(values.shape)}, not {count} columns: {meaning}")
        self.require_finite(values)
        return values if values.shape[1] == count else values.T

    @property
    def stated_unit(self) -> str:
        return next((str(self.header[k]) for k in UNIT_KEYWORDS if self.header.get(k)), "")

    def stated_number(self, *keywords: str) -> float | None:
        """From the first of these that the header has. Some writers put numbers in quotes."""
        for keyword in keywords:
            with suppress(KeyError, TypeError, ValueError):
                if math.isfinite(number := float(self.header[keyword])):
                    return number
        return None

    @property
    def stated_exposure_s(self) -> float | None:
        for stated in (self.header[key] for key in EXPOSURE_KEYWORDS if key in self.header):
            each = [in_seconds(one) for one in (stated if isinstance(stated, list) else [stated])]
            if max(each) > min(each) * (1 + HEADER_TOLERANCE):
                raise self.fault(
                    f"its frames have exposures from {min(each):g} to {max(each):g} s, so they "
                    "cannot be averaged; save those of one exposure"
                )
            if math.isfinite(seconds := sum(each) / len(each)):
                return seconds
        return None

    def surface_share(self, table: HeightFile) -> float:
        """What turns the file's lengths into surface: a half, if they are of wavefront."""
        stated = quantity_in(self.stated_unit)
        if stated and stated != table.quantity and "quantity" in table.model_fields_set:
            raise self.fault(
                f"quantity is {table.quantity!r}, but the file's header says "
                f"{quoted(self.stated_unit)}"
            )
        return 0.5 if (stated or table.quantity) == "wavefront" else 1.0

    def require_finite(self, values: NDArray[Any]) -> None:
        wrong = np.argwhere(~np.isfinite(values))
        if len(wrong):
            raise self.fault(
                f"is empty, NaN or infinite in {len(wrong)} places, first {wrong[0].tolist()}"
            )

    def unit(self, table: MeasuredFile, allowed: Mapping[str, float]) -> str:
        """The unit that the bench file or the header states. It is never guessed."""
        stated = self.stated_unit
        known = {spelling(unit): unit for unit in allowed}
        in_file = known.get(spelling(stated))
        options = ", ".join(map(repr, allowed))
        if table.unit is None:
            if in_file is None:
                said = f"gives its unit as {quoted(stated)}" if stated else "states no unit"
                raise self.fault(
                    f'the file {said}; write {{ file = "...", unit = "..." }} with one of {options}'
                )
            return in_file
        unit = known.get(spelling(table.unit))
        if unit is None:
            raise self.fault(f"unit {quoted(table.unit)} is not one of {options}")
        if stated and in_file != unit:
            said = f"unit is {unit!r}, but the file's header says {quoted(stated)}"
            if in_file or is_unit(stated):
                raise self.fault(said)
            self.note(f"{said}, which fpws does not know as a unit")
        return unit


class Files:
    """Finds and reads what a bench file names, and keeps the list and any remarks."""

    def __init__(self, folder: Path, moved: Mapping[str, Path]) -> None:
        self.folder, self.moved = folder, moved
        self.found: dict[str, Path] = {}
        self.notes: list[str] = []

    def locate(self, written: str) -> Path:
        """The first spelling that exists: other systems differ in slashes and in accents."""
        if written in self.moved:
            return Path(self.moved[written])
        spellings = [written, written.replace("\\", "/")]
        spellings += [unicodedata.normalize(f, s) for s in spellings for f in ("NFC", "NFD")]
        try:
            paths = [self.folder / Path(spelling).expanduser() for spelling in spellings]
            return next((path for path in paths if path.exists()), paths[0]).resolve()
        except (OSError, RuntimeError):
            return self.folder / written

    def read(
        self, key: str, table: FileTable, averaged: tuple[int, int] | None = None
    ) -> ArrayFile:
        """A stack of frames of the shape `averaged` gives their mean, unless a plane is chosen."""
        path = self.locate(table.file)
        label = f"{key}: {path}"
        try:
            values, header = read_array(path, table.extension)
            values = np.squeeze(values)
            if values.ndim == 3 and values.shape[:2] == averaged != values.shape[1:]:
                values = np.moveaxis(values, 2, 0)
            if table.plane is not None:
                planes = values if values.ndim == 3 else values[None]
                if table.plane >= len(planes):
                    raise BenchError(f"has no plane {table.plane}: it holds {len(planes)}, from 0")
                values = planes[table.plane]
            if averaged and values.ndim == 3 and values.dtype.kind != "c":
                values = clipped_mean(values)
            require_size(values.shape, MAX_PIXELS_ACROSS**2)
        except BenchError as error:
            raise BenchError(f"{label}: {error}") from None
        self.found[table.file] = path
        with np.errstate(all="ignore"):
            native = np.array(values, complex if values.dtype.kind == "c" else float, order="C")
        return ArrayFile(label, native, header, self.notes)
