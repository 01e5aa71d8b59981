"""Opening a FITS file, with one clear line for whatever is wrong with it."""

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
from egljax.io.quantization import Section, restore_zeros

HduKey = int | str | tuple[str, int]
ImageHdu: TypeAlias = fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU
Hdu: TypeAlias = ImageHdu | fits.BinTableHDU | fits.TableHDU

_SELECTOR = re.compile(r"(.+)\[\s*([^\[\],]+?)\s*(?:,\s*(\d+)\s*)?\]")
_FITS_SUFFIX = re.compile(r"(?i)(\.(fits?|fts|asdf))?(\.(fz|gz|bz2|xz))?$")
BLOCK = 2880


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
    """Whether it is a table with these columns, in any case."""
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
        """As ``open_fits`` gives it."""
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
    """astropy only warns of a short file, and drops an HDU whose header is cut."""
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
