"""Units as people and headers spell them."""

import math
import re
import unicodedata

LENGTHS_M = {"m": 1.0, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "pm": 1e-12, "angstrom": 1e-10}
TIMES_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6}
# Where a header or a table gives an exposure. In FITS it is in seconds, unless its comment differs.
EXPOSURE_KEYWORDS = ("EXPOSURE_S", "EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME", "ITIME", "INTTIME")
SPELLINGS = {
    "m": "meter meters metre metres",
    "cm": "centimeter centimeters centimetre centimetres",
    "mm": "millimeter millimeters millimetre millimetres",
    "um": "μm micron microns micrometer micrometers micrometre micrometres",
    "nm": "nanometer nanometers nanometre nanometres",
    "pm": "picometer picometers picometre picometres",
    "angstrom": "å aa angstroms ångström",
    "v": "volt volts",
    "mv": "millivolt millivolts",
    "adu": "adus dn count counts ct",
    "e": "e- electron electrons",
    "s": "sec second seconds",
    "ms": "msec msecs millisec millisecs millisecond milliseconds",
    "us": "μs usec usecs microsec microsecs microsecond microseconds",
    "min": "minute minutes",
    "rad": "radian radians",
    "deg": "° degree degrees",
    "waves": "wave",
}
UNIT_WORDS = {word: unit for unit, words in SPELLINGS.items() for word in words.split()}
QUANTITIES = {
    "wavefront": re.compile(r"\b(opd|wfe?|wavefront|optical path( difference)?)\b", re.I),
    "surface": re.compile(r"\b(surf|surface|sfe|height)\b", re.I),
}


def spelling(unit: str) -> str:
    """One spelling for all ways to write a unit: "[Microns OPD]" and "1e-6 m" give "um"."""
    unit = unicodedata.normalize("NFKC", unit).lower()
    for words in QUANTITIES.values():
        unit = words.sub("", unit)
    unit = re.sub(r"[][()]|\bof\b", "", unit).strip(" ,")
    unit = re.sub(r"\s+per\s+", "/", re.sub(r"[\s.*]+(\w+)(\^|\*\*)?[-−]1$", r"/\1", unit))
    unit = re.sub(r"/\s*(px|pix|pixel)\b", "", unit)
    if scaled := re.fullmatch(r"(?:1(?:\.0*)?e|10\^|10\*\*)(-\d+)[\s*]*m", unit):
        metres = float(f"1e{scaled[1]}")
        return next((name for name, size in LENGTHS_M.items() if size == metres), unit)
    return "/".join(UNIT_WORDS.get(word.strip(), word.strip()) for word in unit.split("/"))


def is_unit(text: str) -> bool:
    return all(word in SPELLINGS for word in spelling(text).split("/"))


def quantity_in(unit: str) -> str | None:
    """Whether a unit's text says that it is of "surface" or of "wavefront"."""
    return next((name for name, words in QUANTITIES.items() if words.search(unit)), None)


def in_seconds(given: object, remark: str = "") -> float:
    """An exposure such as 0.5, "0,5" or "500 ms", or 500 with the remark "[ms]"; else NaN."""
    text = str(given).strip().replace(",", ".")
    if typed := re.fullmatch(r"(.*[\d.])\s*([^\W\d]+)", text):
        text, size = typed[1], TIMES_S.get(spelling(typed[2]), math.nan)
    else:
        units = (spelling(word) for word in re.findall(r"[^\W\d_]+", remark))
        size = next((TIMES_S[unit] for unit in units if unit in TIMES_S and unit != "s"), 1.0)
    try:
        return float(text) * size
    except ValueError:
        return math.nan


def in_si(text: str) -> float | None:
    """The metres or seconds in a text such as "640 nm"."""
    parts = re.fullmatch(r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)\s*(\D+)", text.strip(), re.I)
    size = (LENGTHS_M | TIMES_S | {"cm": 1e-2}).get(spelling(parts[2])) if parts else None
    return float(parts[1]) * size if parts and size else None
