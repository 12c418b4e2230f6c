"""Each imported frame's exposure and band: from a flag, or else a table, or else its header."""

import csv
import io
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from astropy.io import fits

from fpws_rt.bench.model import Bench
from fpws_rt.bench.tables import decode, quoted
from fpws_rt.bench.units import EXPOSURE_KEYWORDS, in_seconds
from fpws_services.analysis.importing.sources import FITS_NAME, InputError, Part, reading

# Columns and keywords, in lower case.
EXPOSURE_NAMES = tuple(keyword.lower() for keyword in EXPOSURE_KEYWORDS)
BAND_NAMES = ("band", "filter")
OWN_TABLE = "FRAMES"  # the extension in which `fpws export` lists a cube's frames
# An exposure this many times outside the camera's range is in another unit.
MOST_TIMES_THE_RANGE = 10.0
Row = dict[str, Any]


@dataclass(frozen=True)
class Settings:
    exposure_s: float
    band: int
    reads: int


def header_rows(part: Part, count: int) -> list[Row]:
    """What a file itself says of each frame in one of its parts."""
    row: Row = {"file": part.path.name}
    with reading(part.path):
        for name in EXPOSURE_NAMES + BAND_NAMES:
            if (value := part.header.get(name.upper())) is not None:
                row[name] = value
                if isinstance(part.header, fits.Header) and name in EXPOSURE_NAMES:
                    row[name] = _in_seconds(value, part.header.comments[name])
    each = {name: values for name, values in row.items() if isinstance(values, list)}
    if each and all(len(values) == count for values in each.values()):
        return [row | {name: values[n] for name, values in each.items()} for n in range(count)]
    listed = _fits_table(part.path, OWN_TABLE) if count > 1 else None
    if listed and len(listed) == count:
        return [{"file": part.path.name} | entry for entry in listed]
    return [row] * count


def with_table(rows: list[Row], path: Path) -> list[Row]:
    """The table has a row for each frame in order, or a `file` column that names each file."""
    table = _fits_table(path) if FITS_NAME.fullmatch(path.name) else _text_table(path)
    if not table or not set(table[0]) & {*EXPOSURE_NAMES, *BAND_NAMES}:
        raise InputError(f"{path} must have a first row that names a column exposure_s or band")
    named = {re.split(r"[/\\]", str(entry.get("file")))[-1]: entry for entry in table}
    if "file" in table[0] and len(named) == len(table):
        if missing := [row["file"] for row in rows if row["file"] not in named]:
            raise InputError(f"{path} has no row for the file {missing[0]}")
        table = [named[row["file"]] for row in rows]
    if len(table) != len(rows):
        raise InputError(f"{path} has {len(table)} rows, but there are {len(rows)} frames")
    merged = []
    for row, entry in zip(rows, table, strict=True):
        replaced = [
            n for names in (EXPOSURE_NAMES, BAND_NAMES) if {*names} & {*entry} for n in names
        ]
        merged.append({name: value for name, value in row.items() if name not in replaced} | entry)
    return merged


def settle(
    bench: Bench, rows: list[Row], exposure_s: float | None, band: str | None
) -> list[Settings]:
    bands = [band if band is not None else _first(row, BAND_NAMES) for row in rows]
    if band is None and len(bench.bands) == len(set(bands)) == 1:
        bands = [bench.bands[0].name] * len(rows)  # whatever the other tool called it
    settings = []
    for number, (row, named) in enumerate(zip(rows, bands, strict=True)):
        try:
            reads = _number(row.get("reads", 1), "count of reads")
            given = exposure_s if exposure_s is not None else _first(row, EXPOSURE_NAMES)
            seconds = _exposure_s(bench, given, math.ceil(reads))
            settings.append(Settings(seconds, _band(bench, named), math.ceil(reads)))
        except InputError as error:
            raise InputError(f"frame {number} ({row['file']}) {error}") from None
    return settings


def _first(row: Row, names: tuple[str, ...]) -> Any:
    return next((row[name] for name in names if row.get(name, "") != ""), None)


def _number(given: Any, meaning: str) -> float:
    try:
        value = float(str(given).replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise InputError(f"has {quoted(given)} as its {meaning}, which is not a positive number")
    return value


def _in_seconds(given: Any, remark: str = "") -> Any:
    """What cannot be read is kept as it is, for the message."""
    return given if math.isnan(seconds := in_seconds(given, remark)) else seconds


def _exposure_s(bench: Bench, given: Any, reads: int) -> float:
    if given is None:
        raise InputError("has no EXPTIME in its header: give --exposure or --table")
    seconds = _number(_in_seconds(given), "exposure")
    shortest, longest = bench.camera.exposure_range_s
    if not shortest / MOST_TIMES_THE_RANGE <= seconds / reads <= longest * MOST_TIMES_THE_RANGE:
        raise InputError(
            f"was exposed for {seconds:g} s, far outside camera.exposure_range_s: "
            "is that in seconds?"
        )
    return seconds


def _band(bench: Bench, given: Any) -> int:
    names = [band.name for band in bench.bands]
    if given is None:
        raise InputError("has no FILTER or BAND in its header: give --band or --table")
    for spell in str, lambda name: str(name).strip().casefold():
        if spell(given) in (spelt := [spell(name) for name in names]):
            return spelt.index(spell(given))
    if isinstance(given, BandNumber) and given in range(len(names)):
        return int(given)
    raise InputError(f"is in band {quoted(given)}, but the bench file has {', '.join(names)}")


class BandNumber(int):
    """As `fpws export` writes it, from 0. Another tool's number may be a wheel's slot, from 1."""


def _fits_table(path: Path, name: str | None = None) -> list[Row] | None:
    if not FITS_NAME.fullmatch(path.name):
        return None
    with reading(path), fits.open(path) as hdus:
        for hdu in hdus:
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) and name in (None, hdu.name):
                columns = {c.name.lower(): _cells(hdu, c, "BANDS" in hdus) for c in hdu.columns}
                rows = zip(*columns.values(), strict=True)
                return [dict(zip(columns, row, strict=True)) for row in rows]
    return None


def _cells(table: Any, column: Any, is_export: bool) -> list[Any]:
    cells, name = table.data[column.name].tolist(), column.name.lower()
    if name in EXPOSURE_NAMES:
        return [_in_seconds(cell, column.unit or "") for cell in cells]
    if name == "band" and is_export:
        return [BandNumber(cell) if isinstance(cell, int) else cell for cell in cells]
    return list(cells)


def _text_table(path: Path) -> list[Row]:
    with reading(path):
        lines = [line for line in decode(path.read_bytes()).split("\n") if line.strip(" \t,;")]
        lines = [line for line in lines if not line.lower().startswith("sep=")]
        known = {*EXPOSURE_NAMES, *BAND_NAMES}
        # The row of names may be a comment, as NumPy writes it.
        titles = (n for n, line in enumerate(lines) if known & {*re.findall(r"\w+", line.lower())})
        plain = next((n for n, line in enumerate(lines) if not line.startswith("#")), 0)
        start = max((n for n in titles if n <= plain), default=plain)
        rest = [line for line in lines[start + 1 :] if not line.startswith("#")]
        title = "".join(lines[start : start + 1]).lstrip("# ")
        mark = next(
            (mark for mark in ";\t," if mark in title), " " if " " in title.strip() else ";"
        )
        text = "\n".join(line.strip(" ") for line in (title, *rest))
        names, *rows = csv.reader(io.StringIO(text + "\n"), delimiter=mark, skipinitialspace=True)
    names = [name.strip().lower() for name in names]
    for number, row in enumerate(rows, 1):
        if any(cell.strip() for cell in row[len(names) :]):
            raise InputError(f"row {number} of {path} has more cells than there are columns")
    padded = ([cell.strip() for cell in row] + [""] * len(names) for row in rows)
    return [dict(zip(names, row, strict=False)) for row in padded]
