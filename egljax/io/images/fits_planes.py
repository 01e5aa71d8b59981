"""Images in the HDUs of a FITS file, with their other planes beside them."""

import math
import warnings
from dataclasses import replace
from pathlib import Path

from egljax.errors import InputError, InputWarning
from egljax.io import cards
from egljax.io.cards import Cards
from egljax.io.ccd import Ccd, Plane, PsfFile
from egljax.io.fits_file import HduKey, OpenFiles
from egljax.io.hdus import FileLayout, HduInfo, Role
from egljax.io.settings import ReadSettings
from egljax.io.wcs import read_wcs


def list_fits_images(
    files: OpenFiles, path: Path, key: HduKey | None, settings: ReadSettings
) -> list[Ccd]:
    """Each image of the file, or those that ``key`` names."""
    layout = FileLayout(files.hdus(path), path, settings.plane)
    everyone = layout.having(Role.IMAGE)
    chosen = everyone if key is None else layout.select(Role.IMAGE, key)
    if not chosen:
        others = sorted({plane.role for plane in layout.planes}) if key is None else []
        hint = f", only planes of the kind {' and '.join(others)}: see --plane" * bool(others)
        raise InputError(f"{PsfFile(path, key)} holds no image{hint}")
    if not set(chosen) <= set(everyone):
        everyone = chosen
    if path.with_suffix(".head").exists():
        warnings.warn(
            f"{path}: the astrometry in {path.with_suffix('.head').name} is not applied; "
            "merge it into the image's header to use it",
            InputWarning,
            stacklevel=2,
        )
    roles = (Role.WEIGHT, Role.MASK, Role.SEGMENTATION, Role.NOISE, Role.PSF)
    companions = zip(*(layout.companions(chosen, role) for role in roles), strict=True)
    ccds = []
    for image, (weight, mask, segmentation, noise, psf) in zip(chosen, companions, strict=True):
        name = image.where if len(everyone) > 1 else str(path)
        bands = image.bands_of_cube(settings.band if len(chosen) == 1 else ())
        shape = plane_shape(image, len(bands) or 1, name)
        ccd = described(image.cards, name, shape, Plane(path.absolute(), image.index))
        wcs = read_wcs(image.hdu.header, shape, name, layout.hdus, settings.sip)
        ccd = replace(
            ccd,
            place=everyone.index(image),
            siblings=len(everyone),
            label=image.label,
            band=image.band,
            wcs=wcs,
            pixel_scale=ccd.pixel_scale or (wcs.pixel_scale if wcs else None),
            saturation=cards.saturation(image.cards, image.hdu.header),
            weight_type=weight.weight_type if weight else "ivar",
            mask_bits=(mask or image).mask_bits(None, image),
            psf=psf and PsfFile(path.absolute(), psf.index),
        )
        for layer, band in enumerate(bands or [ccd.band]):
            one = replace(ccd, band=band, image=replace(ccd.image, layer=layer))
            if len(bands) > 1:
                one = replace(one, name=f"{name} ({band})", place=layer, siblings=len(bands))
            found = {"weight": weight, "mask": mask, "segmentation": segmentation, "noise": noise}
            planes = {role: plane_for(one, info) for role, info in found.items() if info}
            ccds.append(replace(one, **planes))  # type: ignore[arg-type]
    return ccds


def described(header: Cards, name: str, shape: tuple[int, int], image: Plane) -> Ccd:
    """An image with all that cards can say of it, but for its WCS and its other planes."""
    zero_point, source = cards.zero_point(header)
    number, exposure = header.number("CCDNUM", "CCDCHIP", above=-1), header.number("EXPNUM")
    return Ccd(
        name=name,
        shape=shape,
        image=image,
        pixel_scale=cards.pixel_scale(header),
        resampled=cards.is_resampled(header),
        gain=header.number("GAIN", "EGAIN", "GAINA"),
        unit=header.text("BUNIT"),
        zero_point=zero_point,
        zero_point_source=source,
        flxscale=header.number("FLXSCALE"),
        exposure_time=header.number("EXPTIME"),
        band=cards.band(header),
        number=None if number is None else int(number),
        detector=header.text("DETPOS", "CCDNAME", "DETECTOR"),
        exposure_number=None if exposure is None else int(exposure),
    )


def plane_for(ccd: Ccd, info: HduInfo) -> Plane:
    """An HDU as one of the other planes of an image, which it must match in size."""
    layers = math.prod(info.hdu.shape[:-2])
    layered = layers == ccd.siblings and layers > 1
    height, width = plane_shape(info, layers if layered else 1, info.where)
    if (height, width) != ccd.shape:
        raise InputError(
            f"{info.where} is {width}×{height}, but {ccd.name} is {ccd.shape[1]}×{ccd.shape[0]}"
        )
    return Plane(info.path.absolute(), info.index, ccd.place if layered else 0)


def plane_shape(info: HduInfo, layers: int, name: str) -> tuple[int, int]:
    """Rows and columns of an HDU that should hold so many images."""
    shape = info.hdu.shape
    if len(shape) < 2 or math.prod(shape[:-2]) != layers:
        raise InputError(
            f"{name} is not a 2-D image; `egljax fit` takes cubes of stamps. If it is a cube of "
            "bands, name each with --band"
        )
    return shape[-2], shape[-1]
