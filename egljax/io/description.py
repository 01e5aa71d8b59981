"""How files will be read, in words. It asks the readers themselves."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from egljax.io.ccd import Ccd, Plane
from egljax.io.companions import ImageFiles
from egljax.io.fits_file import OpenFiles, image_hdus, is_asdf, is_fits, open_fits, split_hdu
from egljax.io.hdus import FileLayout, Role, is_piff, is_psfex
from egljax.io.images import read_image
from egljax.io.pixel_maps import flagged
from egljax.io.psf import read_psf
from egljax.io.psf.piff_file import PiffPsf
from egljax.io.rubin_archive import CellTable
from egljax.io.settings import ReadSettings
from egljax.io.stamps.meds_table import is_meds
from egljax.io.tables.column_names import ID_KEYS, counts_from_one, find_column, find_positions
from egljax.io.tables.table_reader import read_table
from egljax.psf.model import BilinearPsf, GridPsf, PolynomialPsf, PsfModel, resample

Line = tuple[str, str]

#: The shares of bad pixels are those of so many rows in the middle.
_ROWS = 1024
_FINER = 4
_WEIGHT_WORDS = {"ivar": "inverse variance", "variance": "variance", "rms": "RMS"}


def of_hdus(spec: str, role: Role, settings: ReadSettings) -> list[tuple[str, ...]]:
    """For each HDU of a file with this role: its number, name, size, kind, and why."""
    path = split_hdu(spec)[0]
    if not is_fits(path):
        return []
    with open_fits(path) as hdus:
        if is_meds(hdus):
            return []
        if is_piff(hdus):
            return [("all", "", "", "PSF", "it is a Piff model")]
        rows: list[tuple[str, ...]] = [
            (str(k), hdu.name, "", "PSF", f"it is a table of PSFEx models: {hdu.header['NAXIS2']}")
            for k, hdu in enumerate(hdus)
            if is_psfex(hdu)
        ]
        for plane in FileLayout(hdus, path, settings.plane).planes:
            if plane.role is Role.IMAGE and role is not Role.IMAGE:
                plane = replace(plane, role=role, reason="of the file's name")
            if settings.weight_type:
                plane = replace(plane, weight_type=settings.weight_type)
            kind = {Role.WEIGHT: _WEIGHT_WORDS[plane.weight_type], Role.OTHER: "not used"}
            size = "×".join(map(str, plane.hdu.shape[::-1]))
            words = kind.get(plane.role, plane.role.value), plane.reason or "nothing says otherwise"
            rows.append((str(plane.index), plane.name, size, *words))
    return rows


def of_catalog(spec: str) -> list[Line] | None:
    """A catalogue's rows, ids and positions in words; None for a file of pixels or PSFs."""
    path = split_hdu(spec)[0]
    if is_asdf(path):
        return None
    if is_fits(path):
        with open_fits(path) as hdus:
            models = is_piff(hdus) or any(map(is_psfex, hdus))
            if image_hdus(hdus) or models or CellTable.find(hdus, path):
                return None
    table = read_table(spec)
    names, lines = table.colnames, [("rows", f"{len(table):,}")]
    found = (find_column(names, key) for key in ID_KEYS)
    lines.append(("ids", next((names[k] for k in found if k is not None), "the rows' numbers")))
    positions = find_positions(names)
    if positions.pixel:
        x, y = (names[k] for k in positions.pixel)
        lines.append(("pixels", f"{x} and {y}, counted from {int(counts_from_one(x))}"))
    if positions.sky:
        lines.append(("sky", " and ".join(names[k] for k in positions.sky)))
    return lines if positions.columns else [*lines, ("positions", "none: see --position-columns")]


def holds_stamps(spec: str, settings: ReadSettings) -> bool:
    """Whether a file holds stamps, which only ``egljax fit`` can read."""
    path = split_hdu(spec)[0]
    if not is_fits(path):
        return False
    with open_fits(path) as hdus:
        images = FileLayout(hdus, path, settings.plane).having(Role.IMAGE)
        cubes = (
            math.prod(plane.hdu.shape[:-2]) > 1 and not plane.bands_of_cube(settings.band)
            for plane in images
        )
        return is_meds(hdus) or any(cubes)


def of_stamps(image: ImageFiles, settings: ReadSettings) -> tuple[int, list[Line]]:
    """The number of objects in a file of stamps, and how they are read, in words."""
    from egljax.io.stamps import open_stamps

    with OpenFiles() as files:
        source = open_stamps(files, [image], settings)
        zero_point = "unknown" if source.zero_point is None else f"{source.zero_point:.4f}"
        return len(source.ids), [
            *source.described(),
            ("band", ", ".join(source.bands) or source.band or "unknown"),
            ("unit", f"{source.flux_unit or 'not stated'}; zero point {zero_point}"),
            ("axes", "the sky's" if source.frame == "sky" else "the pixels'"),
        ]


def of_ccd(ccd: Ccd) -> Iterator[Line]:
    """A CCD's planes, unit, WCS and PSF in words. Its middle rows and its PSF are read."""
    low = max(ccd.shape[0] - _ROWS, 0) // 2
    rows = slice(low, low + _ROWS)
    image = read_image(ccd, rows, alone=True)
    where = "" if ccd.shape[0] <= _ROWS else f" in the middle {_ROWS} rows"
    yield "pixels", f"{_place(ccd.image, ccd)}; {_share(~image.good)} are unusable{where}"
    yield "band", ccd.band or "unknown"
    known = ccd.zero_point is not None
    zero_point = f"{ccd.zero_point:.4f}, from {ccd.zero_point_source}" if known else "unknown"
    yield "unit", f"{ccd.unit or 'not stated'}; zero point {zero_point}"
    level = f"{ccd.saturation:g}" if math.isfinite(ccd.saturation) else "not stated"
    yield "saturation", level + (f"; gain {ccd.gain:g}" if ccd.gain else "")
    yield "WCS", _wcs_words(ccd)
    if image.noise.inverse_variance is None:
        yield "weight", "none: the noise will be measured from the pixels"
    else:
        usable = image.noise.inverse_rms(image.good)
        typical = f", which gives a typical σ of {1 / np.median(usable):.4g}" if usable.size else ""
        yield "weight", f"{_place(ccd.weight, ccd)}, as {_WEIGHT_WORDS[ccd.weight_type]}{typical}"
    yield "mask", f"{_place(ccd.mask, ccd)}; {ccd.mask_bits}" if ccd.mask else "none"
    if ccd.mask:
        yield "bits set", _bits_set(ccd, rows)
    for heading, plane in {"noise image": ccd.noise, "segments": ccd.segmentation}.items():
        if plane:
            yield heading, _place(plane, ccd)
    psf = read_psf(ccd)
    yield "PSF", _psf_words(psf, ccd) if psf else "none: `field` and `shear` will take the stars'"


def _place(plane: Plane | None, ccd: Ccd) -> str:
    return (
        f"HDU {plane.hdu}" if type(plane) is Plane and plane.path == ccd.image.path else str(plane)
    )


def _share(pixels: np.ndarray) -> str:
    return f"{100 * pixels.mean():.3g}%"


def _wcs_words(ccd: Ccd) -> str:
    if ccd.wcs is None:
        return "none"
    middle = (np.array([ccd.shape[::-1]]) - 1) / 2
    (ra, dec), scale = ccd.wcs.to_sky(middle)[0], ccd.wcs.pixel_scale
    return f"{ccd.wcs.projection}, {scale:.4f}″ a pixel, centred on {ra:.5f}° {dec:+.5f}°"


def _bits_set(ccd: Ccd, rows: slice) -> str:
    assert ccd.mask is not None
    with OpenFiles() as files:
        mask = ccd.mask.read_map(files, rows)
    bits, words = ccd.mask_bits, []
    if bits.codes:
        codes = (int(code) for code in np.unique(mask) if code)
        shares = (f"{bits.codes.get(code, code)} on {_share(mask == code)}" for code in codes)
        return ", ".join(shares) or "none"
    names = {place: name for name, place in bits.names.items()}
    for place in range(8 * mask.itemsize):
        if (pixels := flagged(mask, 1 << place)).any():
            verdict = "bad" if bits.bad >> place & 1 else "ignored"
            words.append(f"{names.get(place, 1 << place)} on {_share(pixels)} ({verdict})")
    return ", ".join(words) or "none"


def _psf_words(psf: PsfModel, ccd: Ccd) -> str:
    kind = "one image"
    if isinstance(psf, PolynomialPsf) and len(psf.powers) > 1:
        kind = f"a polynomial of degree {psf.powers.sum(1).max()}"
    elif isinstance(psf, GridPsf):
        kind = f"the nearest of {len(psf.xy):,} images"
    elif isinstance(psf, BilinearPsf):
        kind = f"interpolated on a grid of {len(psf.x)}×{len(psf.y)}"
    elif isinstance(psf, PiffPsf):
        kind = f"Piff's chip {psf.chip}"
    image = psf.draw((np.array([ccd.shape[::-1]]) - 1) / 2)[0]
    fine = resample(image, 1 / _FINER, (_FINER * image.shape[0], _FINER * image.shape[1]))
    fwhm = 2 * math.sqrt((fine > fine.max() / 2).sum() / math.pi) / (_FINER * psf.oversampling)
    file = str(ccd.psf and ccd.psf._replace(path=Path(ccd.psf.path.name)))
    if ccd.psf and ccd.psf.path == ccd.image.path:
        file = "its own" if ccd.psf.key is None else f"HDU {ccd.psf.key}"
    return f"{file}: {kind}, oversampling {psf.oversampling:.4g}, FWHM about {fwhm:.2g} pixels"
