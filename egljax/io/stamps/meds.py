"""The objects of a MEDS file, each with all its epochs, as ``egljax.fit`` takes them."""

import math
import operator
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from egljax.data.neighbours import neighbour_mask
from egljax.errors import InputError, InputWarning
from egljax.flags import Flag
from egljax.io.fits_file import read_pixels
from egljax.io.stamps.meds_neighbours import reprojected
from egljax.io.stamps.meds_table import MedsTable
from egljax.io.stamps.stamp_chunk import StampChunk, chunk_ranges
from egljax.io.stamps.stamp_file import StampFile
from egljax.io.stamps.stamp_set import check_count, matching

#: A coadd weighs about as much as its epochs together; one of three equal epochs weighs half.
_COADD_WEIGHT_SHARE = 0.7
_OBJECTS_SAMPLED = 30
_BLANK_SIDE = 32

Cutouts = list[list[np.ndarray]]


class MedsFile:
    """A MEDS file. ``coadd`` is 'skip', 'use', 'only', or None to skip one if there is one."""

    def __init__(
        self,
        hdus: fits.HDUList,
        path: Path,
        *,
        psf: StampFile | None = None,
        native: bool = False,
        coadd: str | None = None,
        mask_bits: int = -1,
    ) -> None:
        self._hdus, self._path, self._psf_file, self._mask_bits = hdus, path, psf, mask_bits
        self._table = table = MedsTable(hdus, path)
        self._shapes = np.broadcast_to(table.sides[:, None, None], (*table.starts.shape, 2))
        self._own_psf = "psf" in hdus and psf is None and not native
        self.ids, self.frame, self.flux_unit = table.ids, "sky", None
        self.has_psf, self.has_weight = self._own_psf or psf is not None, "weight_cutouts" in hdus
        if psf is not None:
            check_count(psf, "PSF", len(self.ids), str(path))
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
        self.meta: dict[str, Any] = {"COADD": self.coadd}
        if table.magzero is not None and len(table.magzero):
            self.meta["MAGZERO"] = float(table.magzero[0])

    def largest(self) -> tuple[int, int, int]:
        """The most exposures, rows and columns that any object has."""
        side = int(self._table.sides[self._used.any(1)].max(initial=1))
        return int(self._used.sum(1).max(initial=1)), side, side

    def ranges(self) -> Iterator[tuple[int, int]]:
        """Ranges of objects that fit in memory, in order."""
        return chunk_ranges(2 * self._readable.sum(1) * self._table.sides**2)

    def read(self, start: int, stop: int) -> StampChunk:
        """A range of objects. One with no usable cutout is a blank stamp, flagged BadInput."""
        rows, table = slice(start, stop), self._table
        used, jacobians = self._used[rows], table.jacobians(rows)
        centers = table.points("cutout", rows)
        # A PSF off its image's centre displaces the model by as much, which the offset undoes.
        offsets = centers - self._psf_displacements(rows)
        images = self._cutouts("image_cutouts", rows, used)
        flags = np.where(used.any(1), 0, int(Flag.BadInput))
        self._blank_bad_pixels(images, rows)
        if "seg_cutouts" in self._hdus:
            flags |= self._blank_neighbours(images, rows, centers, jacobians) * int(Flag.Blended)
        blank = np.full((1, _BLANK_SIDE, _BLANK_SIDE), np.nan, np.float32)
        data: dict[str, Any] = {"image": _stacked(images, blank)}
        if self.has_weight:
            weights = self._cutouts("weight_cutouts", rows, used)
            # Lossy compression leaves weights a little below zero, where they were zero.
            data["weight"] = [w.clip(0) for w in _stacked(weights, np.ones_like(blank))]
        if self._own_psf:
            psfs = self._cutouts("psf", rows, used)
            data["psf"] = [each or [np.ones((1, 1), np.float32)] for each in psfs]
        elif self._psf_file is not None:
            data["psf"] = matching(self._psf_file, data["image"], start, stop)
        data["jacobian"] = _stacked(map(operator.getitem, jacobians, used), np.eye(2)[None])
        data["offset"] = _stacked(map(operator.getitem, offsets, used), np.zeros((1, 2)))
        first = (np.arange(len(used)), used.argmax(1))
        data["guess"] = np.where(used.any(1)[:, None], offsets[first], np.nan)

        def locate(centroids: np.ndarray) -> dict[str, np.ndarray]:
            world = np.einsum("nij,nj->ni", jacobians[first], centroids - offsets[first])
            pixel = centers[:, 0] + np.einsum("nij,nj->ni", _inverse(jacobians[:, 0]), world)
            return {"x": pixel[:, 0], "y": pixel[:, 1]} | self._sky_positions(rows, world)

        return StampChunk(self.ids[rows], data, flags, locate)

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
        """So it is by the format's convention, but simulations often begin with a plain epoch."""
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
        # One read for them all, unless they are scattered over the file.
        if spans and stops.max() - (low := int(starts.min())) < 4 * (stops - starts).sum():
            whole = read_pixels(hdu, slice(low, int(stops.max())), source, raw=raw)
            flat = [whole[span.start - low : span.stop - low].copy() for span in spans]
        else:
            flat = [read_pixels(hdu, span, source, raw=raw).copy() for span in spans]
        cutouts = map(np.reshape, flat, shapes)
        return [[next(cutouts) for _ in range(count)] for count in wanted.sum(1)]

    def _blank_bad_pixels(self, images: Cutouts, rows: slice) -> None:
        if "bmask_cutouts" in self._hdus and self._mask_bits:
            masks = self._cutouts("bmask_cutouts", rows, self._used[rows], raw=True)
            for epochs, epoch_masks in zip(images, masks, strict=True):
                for image, bits in zip(epochs, epoch_masks, strict=True):
                    image[bits.astype(np.int64) & self._mask_bits != 0] = np.nan

    def _blank_neighbours(
        self, images: Cutouts, rows: slice, centers: np.ndarray, jacobians: np.ndarray
    ) -> np.ndarray:
        """Returns which objects are blended. A coadd's map, being deepest, serves every epoch."""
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


def _stacked(cutouts: Any, blank: np.ndarray) -> list[np.ndarray]:
    return [np.stack(each) if len(each) else blank for each in cutouts]


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """NaN where a Jacobian is singular."""
    with np.errstate(all="ignore"):
        usable = (np.abs(np.linalg.det(matrices)) > 0)[..., None, None]
    return np.where(usable, np.linalg.inv(np.where(usable, matrices, np.eye(2))), np.nan)
