"""The objects of a MEDS file, each with all its epochs, as observations."""

import itertools
import math
import operator
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits

from egljax.data.neighbours import neighbour_mask, reprojected
from egljax.data.observations import Observations
from egljax.data.settings import StampSettings
from egljax.errors import InputError, InputWarning
from egljax.flags import Flag
from egljax.io.blank_pixels import blank_stamps
from egljax.io.companions import NO_PSF, ImageFiles
from egljax.io.fits_file import OpenFiles, read_span, split_hdu
from egljax.io.hdus import Role
from egljax.io.mask_bits import ANY_BIT, DES
from egljax.io.pixel_maps import flagged, stamp_weights
from egljax.io.settings import ReadSettings
from egljax.io.stamps.meds_table import MedsTable, is_meds
from egljax.io.stamps.source import StampChunk, StampSource
from egljax.io.stamps.stamp_file import StampFile, StampPsfs, sampled
from egljax.io.stamps.stamp_set import blank_saturated, stamps_in

#: A coadd weighs about as much as its epochs together; one of three equal epochs weighs half.
_COADD_WEIGHT_SHARE = 0.7
_OBJECTS_SAMPLED = 30
_BLANK_SIDE = 32

Cutouts = list[list[np.ndarray]]


def open_meds(
    files: OpenFiles, image: ImageFiles, reading: ReadSettings, settings: StampSettings
) -> list["MedsFile"]:
    """The file as a source of objects; or nothing if it is not a MEDS file."""
    path, key = split_hdu(image.image)
    if not is_meds(files.hdus(path)):
        return []
    refusals = {
        f"which is read whole: leave out [{key}]": key is not None,
        "which holds its weights: leave out --weight": image.weight is not None,
        "which holds its masks: leave out --mask": image.mask is not None,
        "and --noise-image is for plain stamps": image.noise is not None,
        "whose epochs share only the sky frame": settings.frame == "pixel",
    }
    for words, refused in refusals.items():
        if refused:
            raise InputError(f"{path} is a MEDS file, {words}")
    psf = None
    if image.psf not in (None, NO_PSF):
        psf = stamps_in(files, str(image.psf), Role.PSF, reading)
    source = MedsFile(files.hdus(path), path, reading, settings, psf, native=image.psf == NO_PSF)
    source.band = next(iter(image.bands), source.band)
    source.zero_point = next(iter(image.zero_points), source.zero_point)
    return [source]


class MedsFile(StampSource):
    """A MEDS file. A file of PSFs takes the place of its own, and ``native`` leaves them out."""

    def __init__(
        self,
        hdus: fits.HDUList,
        path: Path,
        reading: ReadSettings,
        settings: StampSettings,
        psf: StampFile | None = None,
        *,
        native: bool = False,
    ) -> None:
        self._hdus, self._path, self.name = hdus, path, str(path)
        self._reading, self._noise_rms = reading, settings.noise_rms
        coadd, bits = settings.coadd, reading.mask_bits
        self._mask_bits = ANY_BIT if bits is None else DES.choosing(bits).bad
        self._table = table = MedsTable(hdus, path)
        self._shapes = np.broadcast_to(table.sides[:, None, None], (*table.starts.shape, 2))
        self._own_psf = "psf" in hdus and psf is None and not native
        self.ids, self.frame, self.band = table.ids, "sky", table.band
        self.has_psf, self.has_weight = self._own_psf or psf is not None, "weight_cutouts" in hdus
        if self.has_weight and settings.noise_rms is not None:
            raise InputError(f"{path} has its own weights: leave out --noise-rms")
        self._psfs = None
        if psf is not None:
            psf.check_count("PSF", len(self.ids), str(path))
            self._psfs = StampPsfs(psf, reading, {0: table.pixel_scale()}, len(self.ids))
        self._readable = self._inside("image_cutouts", table.starts, self._shapes)
        self._has_coadd = coadd in ("skip", "only") or self._first_is_coadd()
        self.coadd = coadd or ("skip" if self._has_coadd else "use")
        self._used = self._readable & ~table.from_flagged_image()
        if self._own_psf:
            self._psf_starts, self._psf_shapes = self._psf_layout()
            self._used &= self._inside("psf", self._psf_starts, self._psf_shapes)
        if self.coadd == "only":
            self._used[:, 1:] = False
        elif self.coadd == "skip":
            self._used[:, 0] &= table.counts == 1
        self.meta = {"COADD": self.coadd}
        if table.magzero is not None and len(table.magzero):
            self.zero_point = float(table.magzero[0])

    def largest(self) -> tuple[int, int, int]:
        side = int(self._table.sides[self._used.any(1)].max(initial=1))
        return int(self._used.sum(1).max(initial=1)), side, side

    def pixel_counts(self) -> np.ndarray:
        return 2 * self._readable.sum(1) * self._table.sides**2

    def described(self) -> Iterator[tuple[str, str]]:
        first = {"skip": "is a coadd, and is skipped", "use": "is used", "only": "alone is used"}
        yield "cutouts", f"{self._used.sum():,} are used; the first {first[self.coadd]}"
        yield "weight", "weight_cutouts" if self.has_weight else "none"
        bits = "any bit" if self._mask_bits == ANY_BIT else f"the bits {self._mask_bits:#x}"
        yield "mask", f"bmask_cutouts; bad: {bits}" if "bmask_cutouts" in self._hdus else "none"
        yield "neighbours", "masked by seg_cutouts" if "seg_cutouts" in self._hdus else "not masked"
        yield "PSF", "its own, one for each cutout" if self._own_psf else str(self._psfs or "none")

    def read(self, start: int, stop: int) -> StampChunk:
        """A range of objects. One with no usable cutout is a blank stamp, flagged BadInput."""
        rows, table = slice(start, stop), self._table
        used, jacobians = self._used[rows], table.jacobians(rows)
        centers = table.points("cutout", rows)
        # A PSF off its image's centre displaces the model by as much, which the offset undoes.
        offsets = centers - self._psf_displacements(rows)
        images = self._cutouts("image_cutouts", rows, used)
        flags = np.where(used.any(1), 0, int(Flag.BadInput))
        if not self.has_weight:
            for epoch in itertools.chain(*images):
                blank_stamps(epoch)
        self._blank_bad_pixels(images, rows)
        if (level := self._reading.saturation) is not None:
            for row, epochs in enumerate(images):
                for epoch in epochs:
                    flags[row] |= int(Flag.Saturated) * blank_saturated(epoch, level)
        if "seg_cutouts" in self._hdus:
            flags |= self._blank_neighbours(images, rows, centers, jacobians) * int(Flag.Blended)
        blank = np.full((1, _BLANK_SIDE, _BLANK_SIDE), np.nan, np.float32)
        image, reading = _stacked(images, blank), self._reading
        weight: list[np.ndarray] | float | None = self._noise_rms and self._noise_rms**-2
        if self.has_weight:
            weight = _stacked(self._cutouts("weight_cutouts", rows, used), np.ones_like(blank))
            if reading.weight_type not in (None, "ivar"):
                weight = [stamp_weights(each, reading.weight_type) for each in weight]
            weight = [each.clip(0) for each in weight]
        psf: object = None
        oversampling: np.ndarray | float = reading.psf_oversampling or 1.0
        if self._own_psf:
            missing = reading.psf_pixel == "missing"
            psf = [
                [sampled(one, oversampling, missing) for one in each]
                or [np.ones((1, 1), np.float32)]
                for each in self._cutouts("psf", rows, used)
            ]
        elif self._psfs is not None:
            psf, oversampling = self._psfs.read(image, start, stop)
        first = (np.arange(len(used)), used.argmax(1))
        observations = Observations(
            image,
            weight,
            psf=psf,
            psf_oversampling=oversampling,
            jacobian=_stacked(map(operator.getitem, jacobians, used), np.eye(2)[None]),
            offset=_stacked(map(operator.getitem, offsets, used), np.zeros((1, 2))),
            guess=np.where(used.any(1)[:, None], offsets[first], np.nan),
        )

        def locate(centroids: np.ndarray) -> dict[str, np.ndarray]:
            world = np.einsum("nij,nj->ni", jacobians[first], centroids - offsets[first])
            pixel = centers[:, 0] + np.einsum("nij,nj->ni", _inverse(jacobians[:, 0]), world)
            return {"x": pixel[:, 0], "y": pixel[:, 1]} | self._sky_positions(rows, world)

        return StampChunk(self.ids[rows], observations, flags, locate)

    def _sky_positions(self, rows: slice, world: np.ndarray) -> dict[str, np.ndarray]:
        if not self._table.has("ra", "dec"):
            return {}
        ra, dec = (np.radians(self._table.column(name)[rows]) for name in ("ra", "dec"))
        west, north = np.radians(np.nan_to_num(world) / 3600).T
        toward_axis = np.cos(dec) - north * np.sin(dec)
        moved_ra = ra + np.arctan2(-west, toward_axis)
        moved_dec = np.arctan2(np.sin(dec) + north * np.cos(dec), np.hypot(west, toward_axis))
        known = np.where(np.abs(dec) <= np.pi / 2, 1, np.nan)
        return {"ra": np.degrees(moved_ra) % 360 * known, "dec": np.degrees(moved_dec) * known}

    def _inside(self, name: str, starts: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """Which cutouts lie within an extension. Warns of those that should and do not."""
        hdu = self._hdus[name]
        if not hdu.is_image or len(hdu.shape) != 1:
            raise InputError(f"{self._path}: the extension {name} is not a vector of pixels")
        inside = (starts >= 0) & (shapes > 0).all(-1) & (starts + shapes.prod(-1) <= hdu.shape[0])
        lost = self._table.exists & ~inside
        if lost.any():
            warnings.warn(
                f"{self._path}: {lost.sum():,} cutouts point outside the extension {name} and were "
                f"left out (the first is of object {self.ids[lost.any(1).argmax()]})",
                InputWarning,
                stacklevel=2,
            )
        return self._table.exists & inside

    def _psf_layout(self) -> tuple[np.ndarray, np.ndarray]:
        shapes = self._table.psf_shapes()
        if shapes is None:
            raise InputError(f"{self._path} has PSFs, but no psf_start_row and psf_box_size")
        starts, exists = self._table.per_cutout("psf_start_row").astype(int), self._table.exists
        # GalSim gives the galaxy's size for the PSF's, so its PSFs are sized by their spacing.
        gaps = np.diff(starts[exists], append=self._hdus["psf"].shape[0])
        sides = np.sqrt(gaps.clip(0)).astype(int)
        if (shapes == self._shapes).all() and (sides**2 == gaps).all() and sides.all():
            shapes[exists] = sides[:, None]
        return starts, shapes

    def _psf_displacements(self, rows: slice) -> np.ndarray | float:
        if not (self._own_psf and self._table.has("psf_cutout_row", "psf_cutout_col")):
            return 0.0
        centers = self._table.points("psf_cutout", rows)
        return np.where(centers > 0, centers - (self._psf_shapes[rows][..., ::-1] - 1) / 2, 0)

    def _first_is_coadd(self) -> bool:
        """Whether the first cutout is a coadd. Simulations often break that convention."""
        if self._table.names_a_coadd():
            return True
        deep = np.flatnonzero(self._readable[:, 0] & (self._readable.sum(1) > 2))
        if not self.has_weight or not deep.size:
            return False
        heavy = []
        for row in deep[:: math.ceil(deep.size / _OBJECTS_SAMPLED)]:
            rows = slice(row, row + 1)
            weights = self._cutouts("weight_cutouts", rows, self._readable[rows])[0]
            first, *others = (np.median(weight) for weight in weights)
            heavy.append(first > _COADD_WEIGHT_SHARE * sum(others))
        return bool(np.mean(heavy) > 0.5)

    def _cutouts(self, name: str, rows: slice, wanted: np.ndarray, raw: bool = False) -> Cutouts:
        """For each object, its wanted cutouts: floats, or with ``raw`` as they are stored."""
        starts, shapes = self._table.starts[rows], self._shapes[rows]
        if name == "psf":
            starts, shapes = self._psf_starts[rows], self._psf_shapes[rows]
        starts, shapes = starts[wanted], shapes[wanted]
        stops, hdu, source = starts + shapes.prod(-1), self._hdus[name], f"{self._path}[{name}]"
        if len(hdu.shape) != 1 or stops.max(initial=0) > hdu.shape[0]:
            raise InputError(f"{source} is shorter than image_cutouts")
        spans = [slice(*span) for span in zip(starts.tolist(), stops.tolist(), strict=True)]
        how = {"raw": raw, "is_map": name == "weight_cutouts"}
        # One read for them all, unless they are scattered over the file.
        if spans and stops.max() - (low := int(starts.min())) < 4 * (stops - starts).sum():
            whole = read_span(hdu, slice(low, int(stops.max())), source, **how)
            flat = [whole[span.start - low : span.stop - low].copy() for span in spans]
        else:
            flat = [read_span(hdu, span, source, **how).copy() for span in spans]
        cutouts = map(np.reshape, flat, shapes)
        return [[next(cutouts) for _ in range(count)] for count in wanted.sum(1)]

    def _blank_bad_pixels(self, images: Cutouts, rows: slice) -> None:
        if "bmask_cutouts" in self._hdus and self._mask_bits:
            masks = self._cutouts("bmask_cutouts", rows, self._used[rows], raw=True)
            for epochs, epoch_masks in zip(images, masks, strict=True):
                for image, bits in zip(epochs, epoch_masks, strict=True):
                    image[flagged(bits, self._mask_bits)] = np.nan

    def _blank_neighbours(
        self, images: Cutouts, rows: slice, centers: np.ndarray, jacobians: np.ndarray
    ) -> np.ndarray:
        """Mask the neighbours, and return which objects are blended.

        A coadd's map, being deepest, serves every epoch.
        """
        used = mapped = self._used[rows]
        if self._has_coadd:
            mapped = self._readable[rows] & (np.arange(used.shape[1]) == 0)
        maps = self._cutouts("seg_cutouts", rows, mapped, raw=True)
        numbers = self._table.column("number", np.zeros(len(self.ids), int))[rows]
        to_first = _inverse(jacobians[:, :1]) @ jacobians
        blended = np.zeros(len(used), bool)
        for row, epochs in enumerate(images):
            found = [
                neighbour_mask(segments, centers[row, cutout], numbers[row] * (cutout == 0))
                for segments, cutout in zip(maps[row], np.flatnonzero(mapped[row]), strict=True)
            ]
            blended[row] = any(touches for _, touches in found)
            if not any(mask.any() for mask, _ in found):
                continue
            for epoch, cutout in enumerate(np.flatnonzero(used[row])):
                mask = found[0 if self._has_coadd else epoch][0]
                if self._has_coadd:
                    own = centers[row, cutout]
                    mask = reprojected(mask, centers[row, 0], own, to_first[row, cutout])
                epochs[epoch][mask] = np.nan
        return blended


def _stacked(
    cutouts: Iterable[Sequence[np.ndarray] | np.ndarray], blank: np.ndarray
) -> list[np.ndarray]:
    return [np.array(each) if len(each) else blank for each in cutouts]


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """The inverse of each Jacobian, or NaN where it is singular."""
    with np.errstate(all="ignore"):
        usable = (np.abs(np.linalg.det(matrices)) > 0)[..., None, None]
    return np.where(usable, np.linalg.inv(np.where(usable, matrices, np.eye(2))), np.nan)
