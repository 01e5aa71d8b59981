"""Stamps in plain FITS files, together with their PSFs, weights, masks and WCS."""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from egljax.data.limits import MAX_BANDS
from egljax.data.observations import Observations
from egljax.data.settings import StampSettings
from egljax.errors import InputError, InputWarning
from egljax.flags import Flag
from egljax.io.companions import NO_PSF, ImageFiles, for_each_part
from egljax.io.fits_file import OpenFiles, split_hdu
from egljax.io.hdus import UNNAMED, FileLayout, HduInfo, Role
from egljax.io.mask_bits import MaskBits
from egljax.io.pixel_maps import flagged, stamp_weights, unnamed_bits
from egljax.io.settings import ReadSettings
from egljax.io.stamps.source import StampChunk, StampSource
from egljax.io.stamps.stamp_file import Convert, StampFile, StampPsfs, Stamps, StampWcs

_NOUNS = {
    Role.PSF: "PSF",
    Role.WEIGHT: "weight image",
    Role.MASK: "mask",
    Role.NOISE: "noise image",
}


def open_stamp_sets(
    files: OpenFiles, named: ImageFiles, reading: ReadSettings, settings: StampSettings
) -> list["StampSet"]:
    """A file's stamps as one set; or as a set for each band, if it has them in several."""
    path, key = split_hdu(named.image)
    if settings.coadd is not None:
        raise InputError(f"--coadd is for MEDS files, and {path} is not one")
    layout = FileLayout(files.hdus(path), path, reading.plane)
    if key is None and layout.having(Role.IMAGE):
        planes = [p for p in layout.planes if p.role is Role.IMAGE or p.reason == UNNAMED]
    else:
        planes = list(stamps_in(files, named.image, Role.IMAGE, reading).planes)
    images = _by_band(planes, named, reading)
    bands = for_each_part(named.bands, len(images), "bands", named.image)
    zero_points = for_each_part(named.zero_points, len(images), "zero points", named.image)
    specs = {Role.PSF: named.psf, Role.WEIGHT: named.weight, Role.MASK: named.mask}
    sets = []
    for place, image in enumerate(images):
        others = {}
        for role, spec in (specs | {Role.NOISE: named.noise}).items():
            if spec is None and role in specs and not (role is Role.WEIGHT and settings.noise_rms):
                others[role] = _own(layout, image, role)
            elif spec not in (None, NO_PSF):
                others[role] = _of_band(stamps_in(files, str(spec), role, reading), images, place)
        found = StampSet(
            image, {role: file for role, file in others.items() if file}, reading, settings
        )
        found.band = found.band if bands[place] is None else str(bands[place])
        found.zero_point = found.zero_point if zero_points[place] is None else zero_points[place]
        sets.append(found)
    return sets


def stamps_in(files: OpenFiles, spec: str, role: Role, reading: ReadSettings) -> StampFile:
    """The stamps of a file that the user gave for a role."""
    path, key = split_hdu(spec)
    layout = FileLayout(files.hdus(path), path, reading.plane)
    if not (planes := layout.select(role, key, reading.weight_type)):
        hint = "; a PSFEx or Piff model is for `egljax field`" * (role is Role.PSF)
        raise InputError(f"{spec} holds no image{hint}")
    return StampFile(planes, spec)


def blank_saturated(stamp: np.ndarray, level: float) -> bool:
    """Set the saturated pixels to NaN, and say whether any lies in the stamp's central part."""
    clipped = stamp >= level
    stamp[clipped] = np.nan
    rows, columns = (slice(side // 4, side - side // 4) for side in stamp.shape[-2:])
    return bool(clipped[..., rows, columns].any())


def _by_band(planes: list[HduInfo], named: ImageFiles, reading: ReadSettings) -> list[StampFile]:
    whole = StampFile(planes, named.image)
    if len(planes) == 1 and len(named.bands) != 1 and planes[0].layer_bands:
        return [StampFile(planes, named.image, layer) for layer in range(len(whole))]
    given = named.bands * len(planes) if len(named.bands) == 1 else named.bands
    bands = set(given or (plane.band for plane in planes[: MAX_BANDS + 1]))
    if len(planes) == 1 or len(bands - {""}) != len(planes):
        return [whole]
    parts = [StampFile([plane], plane.where) for plane in planes]
    if len(set(map(len, parts))) > 1:
        return [whole]
    with warnings.catch_warnings(action="ignore"):
        first, *others = (StampWcs(part, None, reading.sip) for part in parts)
    together = all(np.isfinite(wcs.places_of(first, 0, 1)).all() for wcs in others)
    return parts if together else [whole]


def _own(layout: FileLayout, image: StampFile, role: Role) -> StampFile | None:
    """The planes of a role in the image's own file, if each stamp has one."""
    planes = list(filter(None, layout.companions(image.planes, role)))
    if len(planes) < len(image.planes):
        if planes:
            message = f"{layout.path}: only some stamps have a {_NOUNS[role]}, so none is used"
            warnings.warn(message, InputWarning, stacklevel=2)
        return None
    return StampFile(planes[:1] if len(set(planes)) == 1 else planes, str(layout.path), image.layer)


def _of_band(file: StampFile, images: Sequence[StampFile], place: int) -> StampFile:
    """One band's part of a companion file that has them all."""
    image = images[place]
    if image.layer is not None and len(file) == len(images) and len(file.planes) == 1:
        return StampFile(file.planes, file.name, image.layer)
    band = image.planes[0].band if image.layer is None else image.planes[0].layer_bands[image.layer]
    if band and 1 < len(file.planes) <= MAX_BANDS:
        same_band = [plane for plane in file.planes if plane.band == band]
        if len(same_band) == 1 and len(image.planes) == 1:
            return StampFile(same_band, file.name)
    if len(images) == 1 or len(file.planes) != len(images):
        return file
    namesakes = [plane for plane in file.planes if plane.label == image.planes[0].label]
    return StampFile(namesakes if len(namesakes) == 1 else [file.planes[place]], file.name)


class StampSet(StampSource):
    """Objects from an image file. Each other file holds one image for all, or one for each."""

    def __init__(
        self,
        image: StampFile,
        others: Mapping[Role, StampFile],
        reading: ReadSettings,
        settings: StampSettings,
    ) -> None:
        self._image, self._others = image, others
        self._reading, self._noise_rms = reading, settings.noise_rms
        first = image.planes[0]
        for role, file in others.items():
            _check_match(image, file, _NOUNS[role], same_size=role in (Role.WEIGHT, Role.MASK))
        if reading.mask_bits is not None and Role.MASK not in others:
            raise InputError(f"--mask-bits needs a mask, and {image.name} has none: give --mask")
        self._psfs, self._bits = None, MaskBits()
        if psf := others.get(Role.PSF):
            scales = {low: plane.pixel_scale for plane, low, _ in image.spans()}
            self._psfs = StampPsfs(psf, reading, scales, len(image))
        if mask := others.get(Role.MASK):
            own = mask.planes[0].path == first.path
            self._bits = mask.planes[0].mask_bits(reading.mask_bits, first if own else None)
            if not self._bits.source and reading.mask_bits is None:
                bits = mask.read(0, 1, lambda values, _: values)[0]
                bits, counts = np.broadcast_arrays(bits, image.read(0, 1)[0])
                self._bits = unnamed_bits(bits, counts, mask.name)
        self._wcs = StampWcs(image, settings.frame, reading.sip)
        self._first_band: StampWcs | None = None
        self.name, self.frame, self.ids = image.name, self._wcs.frame, np.arange(len(image))
        self.has_psf, self.has_weight = Role.PSF in others, Role.WEIGHT in others
        self.meta, self.flux_unit = {}, first.unit or None
        self.band = first.band if image.layer is None else first.layer_bands[image.layer]
        self.zero_point = first.zero_point
        if any(plane.zero_point != self.zero_point for plane in image.planes[1:]):
            self.zero_point = None

    def largest(self) -> tuple[int, int, int]:
        shapes = [(1, *self._image.shape(start))[-3:] for start in self._image.starts]
        exposures, height, width = map(max, zip(*shapes, strict=True))
        return exposures, height, width

    def pixel_counts(self) -> np.ndarray:
        files = (file for file in self._others.values() if len(file) > 1)
        return np.max([file.pixel_counts() for file in (self._image, *files)], 0)

    def align_with(self, first: StampSource) -> None:
        super().align_with(first)
        assert isinstance(first, StampSet)
        self._first_band = first._wcs
        if self.frame != first.frame or np.isnan(self._wcs.places_of(first._wcs, 0, 1)).any():
            raise InputError(
                f"{self.name} and {first.name} need one grid of pixels, or each a WCS that puts "
                "it on the same objects"
            )

    def described(self) -> Iterator[tuple[str, str]]:
        yield "pixels", str(self._image)
        if weight := self._others.get(Role.WEIGHT):
            kind = self._reading.weight_type or weight.planes[0].weight_type
            yield "weight", f"{weight}, as {kind}"
        if mask := self._others.get(Role.MASK):
            yield "mask", f"{mask}; {self._bits}"
        yield "PSF", str(self._psfs or "none")

    def read(self, start: int, stop: int) -> StampChunk:
        image, rms = self._image.read(start, stop, blanked=True), self._noise_rms

        def other(role: Role, convert: Convert | None = None) -> Stamps | None:
            file = self._others.get(role)
            return None if file is None else file.matching(image, start, stop, convert)

        def as_weights(values: np.ndarray, plane: HduInfo) -> np.ndarray:
            return stamp_weights(values, self._reading.weight_type or plane.weight_type)

        flags = np.zeros(stop - start, int)
        for plane, low, high in self._image.spans(start, stop):
            level = self._reading.saturation or plane.cards.number("SATURATE", "SATLEVEL")
            for row in range(low - start, high - start) if level else ():
                flags[row] = int(Flag.Saturated) * blank_saturated(image[row], level or math.inf)
        if (bad := other(Role.MASK, lambda bits, _: flagged(bits, self._bits.bad))) is not None:
            each = itertools.repeat(bad) if getattr(bad, "ndim", 3) == 2 else bad
            for stamp, pixels in zip(image, each, strict=False):
                np.copyto(stamp, np.nan, where=pixels)
        psf, oversampling = self._psfs.read(image, start, stop) if self._psfs else (None, 1.0)
        weight = rms**-2 if rms else other(Role.WEIGHT, as_weights)
        first = self._first_band
        observations = Observations(
            image,
            # With an axis of exposures, a bare (H, W) could be taken for a number for each.
            weight[None, None] if isinstance(weight, np.ndarray) and weight.ndim == 2 else weight,
            psf=psf,
            psf_oversampling=oversampling,
            noise_image=other(Role.NOISE),
            jacobian=self._wcs.jacobians(start, stop)[:, None] if self.frame == "sky" else None,
            offset=first and self._wcs.places_of(first, start, stop)[:, None],
        )
        return StampChunk(
            self.ids[start:stop], observations, flags, lambda xy: self._wcs.locate(start, xy)
        )


def _check_match(image: StampFile, file: StampFile, noun: str, *, same_size: bool) -> None:
    file.check_count(noun, len(image), image.name)
    for index in sorted({*image.starts, *file.starts}):
        own, other = image.shape(index), file.shape(index)
        same_exposures = len(other) == 2 or other[:-2] == own[:-2]
        if not same_exposures or (same_size and other[-2:] != own[-2:]):
            raise InputError(
                f"stamp {index} of {image.name} has the shape {own}, "
                f"but its {noun} in {file.name} has the shape {other}"
            )
