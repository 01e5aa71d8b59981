"""Part of a vector of pixels, even a tile-compressed one of more than 2³¹.

astropy's decompressor takes only 32-bit lengths. So the tiles that are wanted are copied into a
short HDU of their own, as the FITS standard's section 10 lays one out, and astropy reads that.
"""

import io
import re

import numpy as np
from astropy.io import fits

from egljax.errors import InputError
from egljax.io.fits_file import BLOCK, ImageHdu, read_pixels

_LONGEST = 2**31 - 1
#: The length of the standard's table of random numbers for dithering.
_DITHERS = 10_000
_TYPES = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_FORMAT = re.compile(r"1?([PQ]?)([BIJKED])(\(\d*\))?")


def read_span(hdu: ImageHdu, span: slice, name: str, **how: bool) -> np.ndarray:
    """As ``read_pixels``, for a one-dimensional HDU."""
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
    """A FITS file of these tiles alone."""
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
