"""Opening a FITS file and reading its pixels, with one clear line for whatever is wrong with it."""

import bz2
import errno
import gzip
import io
import lzma
import re
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
from astropy.io import fits
from astropy.utils.data import get_readable_fileobj
from astropy.utils.exceptions import AstropyWarning

from egljax.errors import InputError

HduKey = int | str | tuple[str, int]
ImageHdu: TypeAlias = fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU
Hdu: TypeAlias = ImageHdu | fits.BinTableHDU | fits.TableHDU

_SELECTOR = re.compile(r"(.+)\[\s*([^\[\],]+?)\s*(?:,\s*(\d+)\s*)?\]")
_FITS_SUFFIX = re.compile(r"(?i)(\.(fits?|fts|asdf))?(\.(fz|gz|bz2|xz))?$")
BLOCK = 2880

#: The share of a quantization step by which single precision moves decompressed values further.
_ROUNDING = 1e-3
#: The largest of n even deviates falls short of their limit by about 1/n; this many times that
#: is allowed for.
_SHORTFALL = 16

Section = slice | tuple[int | slice, ...]

_LONGEST = 2**31 - 1
#: The length of the standard's table of random numbers for dithering.
_DITHERS = 10_000
_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_FORMAT = re.compile(r"1?([PQ]?)([BIJKED])(\(\d*\))?")


def split_hdu(spec: str | Path) -> tuple[Path, HduKey | None]:
    """Split ``file.fits[2]``, ``file.fits[SCI]`` or ``file.fits[SCI,2]`` into path and HDU."""
    match = _SELECTOR.fullmatch(str(spec))
    if match is None or Path(spec).exists():
        return Path(spec).expanduser(), None
    path, name, version = match.groups()
    key = (name, int(version)) if version else int(name) if name.isdecimal() else name
    return Path(path).expanduser(), key


def stem_of(spec: str) -> str:
    """A file's path, less its HDU and the suffixes of its format."""
    return _FITS_SUFFIX.sub("", str(split_hdu(spec)[0]), count=1)


def select_hdu(hdus: fits.HDUList, key: HduKey, path: Path) -> Hdu:
    """The HDU that ``split_hdu`` named."""
    try:
        return hdus[key]
    except (KeyError, IndexError):
        names = [f"{number} {hdu.name}".strip() for number, hdu in enumerate(hdus[:8])]
        more = f", ... {len(hdus) - 1}" if len(hdus) > len(names) else ""
        raise InputError(f"{path} has no HDU {key}; it has {', '.join(names)}{more}") from None


def image_hdus(hdus: Iterable[Hdu]) -> list[ImageHdu]:
    """The HDUs that hold pixels, tile-compressed or not."""
    return [hdu for hdu in hdus if hdu.is_image and hdu.shape and all(hdu.shape)]


def has_columns(hdu: Hdu, *names: str) -> bool:
    """Whether an HDU is a table with these columns, in any case."""
    if hdu.is_image or not hasattr(hdu, "columns"):
        return False
    return set(names) <= {name.lower() for name in hdu.columns.names}


def read_pixels(
    hdu: ImageHdu, rows: Section, name: str, *, raw: bool = False, is_map: bool = False
) -> np.ndarray:
    """Part of an image as floats, of 32 bits if that loses nothing. ``raw`` keeps integers.

    ``is_map`` says that it holds weights or flags, whose zeros must outlive lossy compression.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            pixels = hdu.section[rows]
    except MemoryError:
        raise InputError(f"{name} is too large for the memory that is free") from None
    except OverflowError:
        raise InputError(
            f"{name} is too large for astropy to decompress: unpack it with funpack"
        ) from None
    # The tile decompressors raise exceptions of their own, with no public base class.
    except Exception as error:
        raise InputError(f"{name} is damaged: {error}") from error
    if is_map:
        pixels = restore_zeros(pixels, hdu, rows)
    if raw:
        return pixels
    native = pixels.dtype.newbyteorder("=")
    if not pixels.dtype.isnative:
        pixels = pixels.byteswap(inplace=pixels.flags.writeable).view(native)
    return pixels.astype(np.result_type(native, np.float32), copy=False)


def is_fits(path: Path) -> bool:
    """Whether the file, once unpacked, begins as FITS does."""
    with unpacking(path) as file:
        return file.read(9) == b"SIMPLE  ="


def is_asdf(path: Path) -> bool:
    """Whether the file begins as ASDF does."""
    with path.open("rb") as file:
        return file.read(5) == b"#ASDF"


@contextmanager
def unpacking(path: Path) -> Iterator[IO[bytes]]:
    """Open a file for reading, through gzip, bzip2 or xz if its first bytes say so."""
    try:
        with path.open("rb") as raw:
            # astropy leaves a copy of a bzip2 file in TMPDIR each time that it opens one.
            bzip2 = raw.peek(3).startswith(b"BZh")
            with bz2.open(raw) if bzip2 else get_readable_fileobj(raw, encoding="binary") as file:
                yield file
    except ModuleNotFoundError as error:
        raise InputError(f"{path} cannot be unpacked: {error}") from error
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is truncated or damaged: {error}") from error


@contextmanager
def open_fits(path: str | Path) -> Iterator[fits.HDUList]:
    """Open a whole, readable FITS file. ``hdu.section[...]`` reads part of an image, scaled.

    Nothing is memory-mapped, as mapped pages count against a job's memory limit.
    """
    path = Path(path)
    if not is_fits(path):
        cause = "is not a FITS file" if path.stat().st_size else "is empty"
        raise InputError(f"{path} {cause}")
    with ExitStack() as stack:
        plain = path
        with unpacking(path) as stream:
            packed = not isinstance(stream, io.BufferedReader)
        if packed:
            # Seeking in a compressed stream starts from its beginning, so unpack it once.
            plain = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "unpacked.fits"
            _unpack(path, plain)
        file = stack.enter_context(plain.open("rb"))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AstropyWarning)
                hdus = stack.enter_context(fits.open(file, memmap=False, lazy_load_hdus=False))
                missing = _missing_part(plain, hdus)
        except (OSError, ValueError, KeyError, TypeError, fits.VerifyError) as error:
            raise InputError(f"{path} is truncated or has a damaged header: {error}") from error
        if missing:
            raise InputError(f"{path} is truncated: {missing}")
        yield hdus


class OpenFiles(ExitStack):
    """Opens each FITS file once, and closes them all at the end."""

    def __init__(self) -> None:
        super().__init__()
        self._opened: dict[Path, fits.HDUList] = {}

    def hdus(self, path: Path) -> fits.HDUList:
        """The HDUs of a file, which is opened on first use."""
        if path not in self._opened:
            self._opened[path] = self.enter_context(open_fits(path))
        return self._opened[path]


def _unpack(path: Path, plain: Path) -> None:
    try:
        with unpacking(path) as source, plain.open("wb") as target:
            shutil.copyfileobj(source, target)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise InputError(f"{path} is truncated or damaged: {error}") from error
        raise InputError(
            f"{path} is too large to unpack in {plain.parent.parent}: set TMPDIR to a folder with "
            "more room, or unpack it yourself"
        ) from error


def _missing_part(path: Path, hdus: fits.HDUList) -> str | None:
    """What a truncated file lacks. astropy only warns, and drops an HDU whose header is cut."""
    place, size = hdus[-1].fileinfo(), path.stat().st_size
    with path.open("rb") as file:
        # The header as stored gives the compressed size of a tile-compressed image.
        file.seek(place["hdrLoc"])
        end = place["datLoc"] + fits.Header.fromfile(file).data_size
        file.seek(place["datLoc"] + place["datSpan"])
        rest = file.read(BLOCK)
    if size < end:
        return f"it has {size:,} bytes, but HDU {len(hdus) - 1} needs {end:,}"
    if rest and b"XTENSION".startswith(rest[:8]):
        return f"the header of HDU {len(hdus)} is cut short or damaged"
    return None


def quantization_steps(hdu: fits.ImageHDU, section: Section) -> np.ndarray | float:
    """The quantization step of ``hdu.section[section]``, broadcastable to it; 0 if lossless.

    fpack rounds each compression tile of floats to steps of its own size, after adding a random
    dither. So a constant comes back spread evenly over one step (FITS standard, section 10.2).
    """
    if not isinstance(hdu, fits.CompImageHDU) or "ZSCALE" not in hdu.compressed_data.names:
        return 0.0
    tiles = np.asarray(hdu.compressed_data)
    # A tile that could not be quantized is stored whole, in another column.
    steps = np.where(tiles["COMPRESSED_DATA"][:, 0] > 0, tiles["ZSCALE"], 0).astype(np.float32)
    steps = steps.reshape(-(-np.array(hdu.shape) // hdu.tile_shape))
    parts = section if isinstance(section, tuple) else (section,)
    parts += (slice(None),) * (steps.ndim - len(parts))
    for axis, part in reversed(list(enumerate(parts))):
        if not isinstance(part, slice):
            steps = steps.take(part // hdu.tile_shape[axis], axis)
        elif steps.shape[axis] > 1:
            places = np.arange(*part.indices(hdu.shape[axis]))
            steps = steps.take(places // hdu.tile_shape[axis], axis)
    return steps * np.float32(1 + _ROUNDING)


def restore_zeros(values: np.ndarray, hdu: fits.ImageHDU, section: Section) -> np.ndarray:
    """A section of a weight map or a mask, with 0 wherever dithering may have moved a zero."""
    if values.dtype.kind != "f":
        return values
    if not np.any(steps := quantization_steps(hdu, section)):
        return _by_negatives(values)
    if hdu.quantize_method == fits.hdu.compressed.SUBTRACTIVE_DITHER_2:  # which keeps zeros
        return values
    return np.where(np.abs(values) <= steps / 2, values.dtype.type(0), values)


def _by_negatives(values: np.ndarray) -> np.ndarray:
    """Restore the zeros of an unpacked map, which has no steps: half of them are negative."""
    if not values.size or not np.fmin.reduce(values, None) < 0:
        return values
    negative = values < 0
    count = np.count_nonzero(negative, -1, keepdims=True)
    lowest = np.min(values, -1, keepdims=True, where=negative, initial=0)
    highest = np.max(values, -1, keepdims=True, where=negative, initial=-np.inf)
    with np.errstate(over="ignore"):
        near = np.abs(values) <= -lowest * (1 + _SHORTFALL / (count + 1))
    # A marker such as -1 has one value, and true weights have no mirror image below zero.
    positives = np.count_nonzero(near & (values > 0), -1, keepdims=True)
    dithered = (lowest < highest) & (positives <= 2 * count + _SHORTFALL)
    return np.where(near & dithered, values.dtype.type(0), values)


def read_span(hdu: ImageHdu, span: slice, name: str, **how: bool) -> np.ndarray:
    """Part of a one-dimensional HDU, even a compressed one of more than 2³¹ pixels.

    astropy's decompressor takes only 32-bit lengths. So the compression tiles that are wanted are
    copied into a short HDU (FITS standard, section 10), for ``read_pixels`` to read.
    """
    if not isinstance(hdu, fits.CompImageHDU) or hdu.shape[0] <= _LONGEST:
        return read_pixels(hdu, span, name, **how)
    side = int(hdu.tile_shape[0])
    first, stop = span.start // side, -(-span.stop // side)
    try:
        packed = _tiles(hdu, first, stop)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{name} is damaged: {error}") from error
    with fits.open(io.BytesIO(packed)) as short:
        within = slice(span.start - first * side, span.stop - first * side)
        return read_pixels(short[1], within, name, **how)


def _tiles(hdu: fits.CompImageHDU, first: int, stop: int) -> bytes:
    """A FITS file of these compression tiles alone."""
    place = hdu.fileinfo()
    file = place["file"]
    file.seek(place["hdrLoc"])
    header = fits.Header.fromstring(file.read(place["datLoc"] - place["hdrLoc"]))
    forms = [_FORMAT.fullmatch(header[f"TFORM{n + 1}"].strip()) for n in range(header["TFIELDS"])]
    if not all(forms):
        raise ValueError("its table of tiles has a column of an unknown kind")
    kinds = [(form[1], np.dtype(_TYPES[form[2]])) for form in filter(None, forms)]
    # A column of arrays holds the length of each, and its place in the heap.
    pointers = {"P": np.dtype((">u4", 2)), "Q": np.dtype((">i8", 2))}
    layout = np.dtype([(f"c{n}", pointers.get(mark, kind)) for n, (mark, kind) in enumerate(kinds)])
    file.seek(place["datLoc"] + first * layout.itemsize)
    rows = np.frombuffer(file.read((stop - first) * layout.itemsize), layout).copy()
    start = place["datLoc"] + header.pop("THEAP", header["NAXIS1"] * header["NAXIS2"])
    heap = bytearray()
    for n, (mark, kind) in enumerate(kinds):
        for pointer in rows[f"c{n}"] if mark else ():
            file.seek(start + int(pointer[1]))
            pointer[1] = len(heap)
            heap += file.read(int(pointer[0]) * kind.itemsize) if pointer[0] else b""
    side = header["ZTILE1"]
    length = min(stop * side, header["ZNAXIS1"]) - first * side
    header.update(NAXIS2=len(rows), PCOUNT=len(heap), ZNAXIS1=length)
    if "DITHER_" in header.get("ZQUANTIZ", ""):
        header["ZDITHER0"] = (header.get("ZDITHER0", 1) - 1 + first) % _DITHERS + 1
    headers = fits.PrimaryHDU().header.tostring() + header.tostring()
    data = rows.tobytes() + heap
    return headers.encode() + data + bytes(-len(data) % BLOCK)
