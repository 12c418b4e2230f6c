"""Arrays from the files that other tools write, gzipped or not. The content tells the format."""

import gzip
import io
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from fpws_rt.bench.schema import MAX_PIXELS_ACROSS
from fpws_rt.bench.tables import decode, quoted
from fpws_rt.bench.text_arrays import read_table
from fpws_rt.bench.units import EXPOSURE_KEYWORDS, in_seconds
from fpws_rt.errors import BenchError

MAX_FILE_BYTES = 2**30  # also after unzipping
MAX_VALUES = 2**28  # a stack of 64 frames of 2048 x 2048
MAX_FACT_BYTES = 1024  # a variable this small may be a unit or an exposure, saved beside the array
READ = "FITS, .npy, .npz, TIFF, MATLAB or a text table"
NOT_READ = {
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    b"\x89HDF": "an HDF5 file",
    b"\xd0\xcf\x11\xe0": "a spreadsheet or another Office file",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"MATLAB 7.3": "a MATLAB 7.3 file (give save the option '-v7')",
}
CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")

Extension = int | str | None
Content = tuple[NDArray[Any], Mapping[str, Any]]  # an array, with a stack's images first; a header


def read_array(path: Path, extension: Extension) -> Content:
    content = _content(path)
    for start, kind in NOT_READ.items():
        if content.startswith(start):
            raise BenchError(f"is {kind}; save it as {READ}")
    readers = (
        ((b"SIMPLE",), "FITS", _from_fits),
        ((b"\x93NUMPY",), ".npy", _from_npy),
        ((b"PK\x03\x04",), ".npz", _from_npz),
        ((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "TIFF", _from_tiff),
        ((b"MATLAB 5",), "MATLAB", _from_matlab),
        ((b"",), "text", _from_text),
    )
    name, read = next((name, read) for starts, name, read in readers if content.startswith(starts))
    if extension is not None and name in (".npy", "TIFF", "text"):
        raise BenchError("is not a FITS file, so it has no extension")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # other tools' files are often not quite standard
            values, header = read(io.BytesIO(content), extension)
    except BenchError:
        raise
    except Exception as error:  # these libraries raise nearly every kind for a damaged file
        raise BenchError(f"is a damaged or truncated {name} file: {quoted(str(error))}") from None
    if values.dtype.kind not in "biufc" or values.size == 0:
        raise BenchError("holds no array of numbers")
    return values, header


def _content(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise BenchError("is a folder; name one file, with any frames to average in one cube")
        if not path.is_file():
            raise BenchError("is not a plain file" if path.exists() else "no such file")
        if path.stat().st_size > MAX_FILE_BYTES:
            raise BenchError(f"is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            with gzip.open(io.BytesIO(content)) as file:
                blocks = [file.read(2**20)]
                while blocks[-1]:
                    _require_unzipped_size(file.tell())
                    blocks.append(file.read(2**20))
            content = b"".join(blocks)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise BenchError("is a damaged or truncated gzip file") from None
    except OSError as error:
        raise BenchError(f"cannot be read: {error.strerror}") from None
    return content


def _require_unzipped_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise BenchError(f"unzips to more than {MAX_FILE_BYTES >> 20} MiB")


def require_size(shape: tuple[int, ...], most: int = MAX_VALUES) -> None:
    if math.prod(shape) > most or max(shape, default=0) > MAX_PIXELS_ACROSS:
        raise BenchError(
            f"has shape {list(shape)}, past the limit of {MAX_PIXELS_ACROSS} across "
            f"and {most} values"
        )


def _chosen(images: Mapping[int, tuple[str, tuple[int, ...]]], extension: Extension) -> int:
    """The number of the part to read, from each part's name and shape."""
    if not images:
        raise BenchError("holds no image")
    listing = ", ".join(f"{number} ({quoted(name)})" for number, (name, _) in images.items())
    if extension is None:
        pictures = [n for n, (_, shape) in images.items() if sum(size > 1 for size in shape) > 1]
        candidates = pictures or list(images)
        if len(candidates) > 1:
            raise BenchError(
                f"holds several images; choose one with extension = ...: {listing}. Frames to be "
                "averaged go in one cube"
            )
    else:
        wanted = str(extension).upper()
        candidates = [n for n, (name, _) in images.items() if wanted in (str(n), name.upper())]
        if not candidates:
            raise BenchError(f"has no image in extension {quoted(extension)}; it has {listing}")
    require_size(images[candidates[0]][1])
    return candidates[0]


def _from_fits(file: IO[bytes], extension: Extension) -> Content:
    from astropy.io import fits  # slow to import, and many benches have no FITS file

    with fits.open(file) as parts:
        images = {n: (p.name, p.shape) for n, p in enumerate(parts) if p.is_image and p.shape}
        if extension is None and 0 in images:
            pictures = [n for n, (_, shape) in images.items() if sum(s > 1 for s in shape) > 1]
            extension = min(pictures, default=0)
        part = parts[_chosen(images, extension)]
        header = {}
        for card in (*parts[0].header.cards, *part.header.cards):
            try:
                header[card.keyword] = card.value
                if card.keyword in EXPOSURE_KEYWORDS:
                    header[card.keyword] = in_seconds(card.value, card.comment)
            except fits.VerifyError:  # one card that cannot be parsed does not spoil the image
                continue
        return np.array(part.data), header


def _from_npy(file: IO[bytes], _: Extension) -> Content:
    shape, dtype = _npy_layout(file)
    require_size(shape)
    if dtype.kind not in "biufc":
        raise BenchError("holds no array of numbers")
    file.seek(0)
    return np.asarray(np.load(file, allow_pickle=False)), {}


def _npy_layout(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    formats = np.lib.format
    first_version = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if first_version else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _is_fact(name: str, shape: tuple[int, ...]) -> bool:
    """One value, or an exposure for each frame of a stack."""
    is_list = 0 < math.prod(shape) == max(shape, default=1) <= MAX_PIXELS_ACROSS
    return math.prod(shape) == 1 or (is_list and name.upper() in EXPOSURE_KEYWORDS)


def _fact(values: NDArray[Any]) -> Any:
    """A list, unless all its values are the same."""
    listed = values.ravel().tolist()
    return listed[0] if len(set(listed)) == 1 else listed


def _from_npz(file: IO[bytes], extension: Extension) -> Content:
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise BenchError(f"is a spreadsheet or a zip archive; save it as {READ}")
        images, header = {}, {}
        for number, member in enumerate(members):
            name = member.filename.removesuffix(".npy")
            shape, dtype = _npy_layout(archive.open(member))
            if not _is_fact(name, shape):
                images[number] = name, shape
            elif dtype.kind != "O" and dtype.itemsize <= MAX_FACT_BYTES:
                header[name.upper()] = _fact(np.load(archive.open(member)))
        member = members[_chosen(images, extension)]
        _require_unzipped_size(member.file_size)
        return _from_npy(archive.open(member), None)[0], header


def _from_matlab(file: IO[bytes], extension: Extension) -> Content:
    from scipy.io import loadmat, whosmat

    images, facts = {}, []
    for number, (name, shape, kind) in enumerate(whosmat(file)):
        if kind in ("struct", "cell", "object", "function", "sparse", "opaque"):
            continue
        if _is_fact(name, shape):
            facts.append(name)
        elif kind != "char":
            images[number] = name, shape
    if not images:
        raise BenchError("holds no plain matrix; save one by itself, outside any struct or cell")
    name = images[_chosen(images, extension)][0]
    variables = loadmat(file, variable_names=[name, *facts])
    values = variables[name]
    header = {fact.upper(): _fact(variables[fact]) for fact in facts}
    return np.moveaxis(values, 2, 0) if values.ndim == 3 else values, header  # MATLAB stacks last


def _from_tiff(file: IO[bytes], _: Extension) -> Content:
    from PIL import Image, ImageSequence, UnidentifiedImageError

    try:
        picture = Image.open(file, formats=["TIFF"])
    except UnidentifiedImageError:
        raise BenchError(
            "is a damaged TIFF file, or holds 64-bit numbers; save it with 32 bits, or as FITS"
        ) from None
    with picture:
        pages = []
        for page in ImageSequence.Iterator(picture):
            require_size((getattr(picture, "n_frames", 1), page.height, page.width))
            if page.size != picture.size or len(page.getbands()) > 1 or page.mode == "P":
                raise BenchError("is a colour picture; save the camera's counts as greys")
            pages.append(np.array(page))
    return np.array(pages), {}


def _from_text(file: IO[bytes], _: Extension) -> Content:
    try:
        text = decode(file.read()).rstrip("\x1a")  # DOS's mark for the end of a file
    except ValueError:
        text = "\0"
    if CONTROL_CHARACTER.search(text):
        raise BenchError(f"is a binary file of an unknown kind; save it as {READ}")
    return read_table(text)
