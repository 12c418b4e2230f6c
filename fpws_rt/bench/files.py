"""Arrays from the files that other tools write: FITS, .npy and text tables, gzipped or not."""

import gzip
import io
import math
import re
import unicodedata
import warnings
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpws_rt.bench.schema import MAX_PIXELS_ACROSS, FileTable, MeasuredFile
from fpws_rt.bench.tables import decode, quoted
from fpws_rt.errors import BenchError

MAX_FILE_BYTES = 2**30  # also after unzipping
MAX_VALUES = MAX_PIXELS_ACROSS**2
UNIT_KEYWORDS = ("BUNIT", "UNITS", "UNIT")
SPELLINGS = {
    "m": "meter meters metre metres",
    "mm": "millimeter millimeters millimetre millimetres",
    "um": "μm micron microns micrometer micrometers micrometre micrometres",
    "nm": "nanometer nanometers nanometre nanometres",
    "pm": "picometer picometers picometre picometres",
    "v": "volt volts",
    "adu": "adus dn count counts ct",
    "e": "e- electron electrons",
    "s": "sec second seconds",
    "rad": "radian radians",
    "deg": "degree degrees",
    "waves": "wave",
}
UNIT_WORDS = {word: unit for unit, words in SPELLINGS.items() for word in words.split()}


@dataclass(frozen=True, eq=False)
class ArrayFile:
    """The array that one key names, in native float64 or complex128, with no spare axis."""

    label: str  # the key and the file, for messages
    values: NDArray[Any]
    header: Mapping[str, Any]

    def fault(self, message: str) -> BenchError:
        return BenchError(f"{self.label}: {message}")

    def real(self, shape: tuple[int, int] | None = None, owner: str = "") -> NDArray[Any]:
        """The values, if they are one real image, of the shape that `owner` has."""
        values = self.values
        if values.dtype.kind == "c":
            raise self.fault("holds complex numbers, where real ones are needed")
        if values.ndim == 3:
            raise self.fault(f"holds {len(values)} images; choose one with plane = N, from 0")
        if shape is not None and values.shape != shape:
            hint = "; is it transposed?" if values.shape[::-1] == shape else ""
            raise self.fault(f"has shape {list(values.shape)}, but {owner} is {list(shape)}{hint}")
        if values.ndim != 2:
            raise self.fault(f"has shape {list(values.shape)}, which is not an image")
        return values

    def require_finite(self, values: NDArray[Any]) -> None:
        wrong = np.argwhere(~np.isfinite(values))
        if len(wrong):
            raise self.fault(
                f"is NaN or infinite in {len(wrong)} places, first {wrong[0].tolist()}"
            )

    def unit(self, table: MeasuredFile, allowed: Mapping[str, float]) -> str:
        """The unit that the bench file or the header states. It is never guessed."""
        stated = next((str(self.header[k]) for k in UNIT_KEYWORDS if self.header.get(k)), "")
        by_spelling = {_spelling(unit): unit for unit in allowed}
        in_file = by_spelling.get(_spelling(stated))
        options = ", ".join(map(repr, allowed))
        if table.unit is None:
            if in_file is None:
                said = f"gives its unit as {quoted(stated)}" if stated else "states no unit"
                raise self.fault(
                    f'the file {said}; write {{ file = "...", unit = "..." }} with one of {options}'
                )
            return in_file
        unit = by_spelling.get(_spelling(table.unit))
        if unit is None:
            raise self.fault(f"unit {quoted(table.unit)} is not one of {options}")
        if in_file not in (None, unit):
            raise self.fault(f"unit is {unit!r}, but the file's header says {quoted(stated)}")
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

    def read(self, key: str, table: FileTable) -> ArrayFile:
        path = self.locate(table.file)
        label = f"{key}: {path}"
        try:
            values, header = _read(path, table.extension)
            values = np.squeeze(values)
            if table.plane is not None:
                planes = values if values.ndim == 3 else values[None]
                if table.plane >= len(planes):
                    raise BenchError(f"has no plane {table.plane}: it holds {len(planes)}, from 0")
                values = planes[table.plane]
        except BenchError as error:
            raise BenchError(f"{label}: {error}") from None
        self.found[table.file] = path
        with np.errstate(all="ignore"):
            native = np.array(values, complex if values.dtype.kind == "c" else float, order="C")
        return ArrayFile(label, native, header)


def _spelling(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit).lower().strip()
    unit = re.sub(r"\s+per\s+", "/", re.sub(r"[\s.*]+(\w+)\^?-1$", r"/\1", unit))
    return "/".join(UNIT_WORDS.get(word.strip(), word.strip()) for word in unit.split("/"))


def _read(path: Path, extension: int | str | None) -> tuple[NDArray[Any], Mapping[str, Any]]:
    content = _content(path)
    header: Mapping[str, Any] = {}
    if content.startswith(b"SIMPLE"):
        values, header = _from_fits(content, extension)
    elif extension is not None:
        raise BenchError("is not a FITS file, so it has no extension")
    elif content.startswith(b"\x93NUMPY"):
        values = _from_npy(content)
    else:
        values = _from_text(content)
    if values.dtype.kind not in "biufc" or values.size == 0:
        raise BenchError("holds no array of numbers")
    return values, header


def _content(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise BenchError("is not a plain file" if path.exists() else "no such file")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise BenchError(f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(content)) as file:
                blocks = [file.read(2**20)]
                while blocks[-1]:
                    if file.tell() > MAX_FILE_BYTES:
                        raise BenchError(f"unzips to more than {MAX_FILE_BYTES >> 20} MiB")
                    blocks.append(file.read(2**20))
            content = b"".join(blocks)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise BenchError("is a damaged or truncated gzip file") from None
    except OSError as error:
        raise BenchError(f"cannot be read: {error.strerror}") from None
    return content


def _require_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VALUES or max(shape, default=0) > MAX_PIXELS_ACROSS:
        raise BenchError(
            f"has shape {list(shape)}, past the limit of {MAX_PIXELS_ACROSS} across "
            f"and {MAX_VALUES} values"
        )


def _from_fits(content: bytes, extension: int | str | None) -> tuple[NDArray[Any], dict[str, Any]]:
    from astropy.io import fits  # slow to import, and many benches have no FITS file

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # other tools' headers are often not quite standard
            with fits.open(io.BytesIO(content)) as parts:
                images = {n: p for n, p in enumerate(parts) if p.is_image and p.shape}
                part = _chosen(images, extension)
                _require_size(part.shape)
                wanted = (*UNIT_KEYWORDS, "C2CD", "P2PD", "CX_PIX", "CY_PIX")
                header = {
                    key: source[key]
                    for source in (parts[0].header, part.header)
                    for key in source
                    if key.startswith(wanted)
                }
                return np.array(part.data), header
    except BenchError:
        raise
    except Exception as error:  # astropy raises nearly every kind of error for a damaged file
        raise BenchError(f"is a damaged or truncated FITS file: {quoted(str(error))}") from None


def _chosen(images: dict[int, Any], extension: int | str | None) -> Any:
    if not images:
        raise BenchError("holds no image")
    listing = ", ".join(f"{number} ({quoted(part.name)})" for number, part in images.items())
    if extension is None:
        flat = [part for part in images.values() if sum(n > 1 for n in part.shape) < 2]
        candidates = [part for part in images.values() if part not in flat] or flat
        if 0 in images or len(candidates) == 1:
            return candidates[0]
        raise BenchError(f"holds several images; choose one with extension = ...: {listing}")
    for number, part in images.items():
        if extension == number or str(extension).upper() == part.name.upper():
            return part
    raise BenchError(f"has no image in extension {quoted(extension)}; it has {listing}")


def _from_npy(content: bytes) -> NDArray[Any]:
    try:
        file = io.BytesIO(content)
        first_version = np.lib.format.read_magic(file) == (1, 0)
        formats = np.lib.format
        read = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
        shape, _, dtype = read(file)
        _require_size(shape)
        if dtype.kind not in "biufc":
            raise BenchError("holds no array of numbers")
        return np.asarray(np.load(io.BytesIO(content), allow_pickle=False))
    except BenchError:
        raise
    except Exception:  # the header is Python syntax, with all the errors that go with it
        raise BenchError("is a damaged or truncated .npy file") from None


def _from_text(content: bytes) -> NDArray[Any]:
    try:
        lines = decode(content).split("\n")
    except ValueError:
        raise BenchError("is not FITS, .npy or a text table") from None
    rows: list[NDArray[Any]] = []
    for number, whole_line in enumerate(lines, 1):
        text = re.split("[#%]", whole_line, maxsplit=1)[0].strip().replace('"', "")
        if not text.strip(",;"):
            continue
        # Between semicolons or tabs, a comma inside a number is a decimal comma.
        if re.search(r"\d[;\t]", text):
            text = re.sub(r"(?<=\d),(?=\d)", ".", text)
        try:
            row = np.array(re.split(r"\s*[,;]\s*|\s+", text.rstrip(",; ")), dtype=float)
        except ValueError:
            raise BenchError(
                f"is not FITS, .npy or a text table: line {number} is not a row of numbers"
            ) from None
        if rows and len(row) != len(rows[0]):
            raise BenchError(f"line {number} has {len(row)} values, the first row {len(rows[0])}")
        rows.append(row)
        _require_size((len(rows), len(row)))
    return np.array(rows)
