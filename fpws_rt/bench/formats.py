"""Arrays from the files that other tools write: FITS, .npy and text tables, gzipped or not."""

import csv
import gzip
import io
import math
import re
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fpws_rt.bench.schema import MAX_PIXELS_ACROSS
from fpws_rt.bench.tables import decode, quoted
from fpws_rt.errors import BenchError

MAX_FILE_BYTES = 2**30  # also after unzipping
MAX_VALUES = MAX_PIXELS_ACROSS**2
UNIT_KEYWORDS = ("BUNIT", "UNITS", "UNIT")
# A spreadsheet's #N/A and 5% are cells, to be refused, and start no comment.
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|(?<!\d)%")
MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def read_array(path: Path, extension: int | str | None) -> tuple[NDArray[Any], Mapping[str, Any]]:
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
        lines = decode(content).replace("−", "-").split("\n")
    except ValueError:
        raise BenchError("is not FITS, .npy or a text table") from None
    rows: list[NDArray[Any]] = []
    doubtful, decimal_commas = "", False
    for number, whole_line in enumerate(lines, 1):
        text = COMMENT.split(whole_line, maxsplit=1)[0].rstrip(",; \t").strip()
        if not text.strip('",;') or text.strip('",;').lower() == "sep=":
            continue
        cells = _cells(text)
        row = np.array([_number(cell, number) for cell in cells])
        for cell in (cell for cell in cells if "," in cell):
            if ";" in text or not MAYBE_THOUSANDS.fullmatch(cell):
                decimal_commas = True
            elif not doubtful:
                readings = f"{cell.replace(',', '.')} or {cell.replace(',', '')}"
                doubtful = f"line {number}: {cell!r} may be {readings}; save it with no comma"
        if rows and len(row) != len(rows[0]):
            raise BenchError(f"line {number} has {len(row)} values, the first row {len(rows[0])}")
        rows.append(row)
        _require_size((len(rows), len(row)))
    if doubtful and not decimal_commas:
        raise BenchError(doubtful)
    return np.array(rows)


def _cells(text: str) -> list[str]:
    """A line split at its semicolons, or else at its blanks, or else at its commas."""
    if ";" not in text and re.search(r"[^\s,]\s+[^\s,]", text):
        return text.replace('"', "").split()
    cells = csv.reader([text], delimiter=";" if ";" in text else ",", skipinitialspace=True)
    try:
        return [cell.strip() for cell in next(cells)]
    except csv.Error:
        return [text]


def _number(cell: str, line: int) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        raise BenchError(
            f"is not FITS, .npy or a text table: line {line} holds {quoted(cell)}, which is not a "
            "plain number (a title or a header must start with #)"
        ) from None
