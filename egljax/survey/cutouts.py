"""Cutting a batch's objects from every exposure that sees them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from egljax.data.psf_model import resample
from egljax.survey.ellipses import transformed
from egljax.survey.exposure import Exposure
from egljax.survey.sky import Frame
from egljax.survey.stamps import cut_stamps, stamp_sides

#: One row for each exposure of each object. ``sound`` is false for one that is saturated or masked.
CUTOUT = np.dtype(
    [(name, object) for name in ("image", "weight", "psf")]
    + [("target", int), ("center", float, 2), ("jacobian", float, (2, 2))]
    + [(name, float, 2) for name in ("room_below", "room_above")]  # to the CCD's edges, in x and y
    + [(name, float) for name in ("scale", "counts_per_electron", "sky_weight")]
    + [("neighbour_distance", float)]
    + [(name, bool) for name in ("blended", "saturated", "sound")]
)

#: The share of an object's core that must be usable, for the fit and for the calibration.
_LEAST_COVERAGE, _LEAST_CALIBRATED_COVERAGE = 0.3, 0.9
#: In units of the PSF's σ: how far the calibration's stamps reach, and the σ of its core.
_CALIBRATED_REACH, _CALIBRATED_SIGMA = 8.0, 3.5


@dataclass(frozen=True)
class View:
    """The targets that one exposure sees."""

    exposure: Exposure
    rows: np.ndarray
    """Their places in the batch."""
    xy: np.ndarray
    covariance: np.ndarray
    radius: np.ndarray
    label: np.ndarray
    jacobian: np.ndarray

    @classmethod
    def of(
        cls,
        exposure: Exposure,
        targets: np.ndarray,
        rows: np.ndarray,
        xy: np.ndarray,
        to_owner: np.ndarray | None,
        to_world: np.ndarray,
    ) -> "View":
        """``to_owner`` maps its pixels to those of the targets, unless they are the same."""
        seen, to_world = targets[rows], to_world[rows]
        if to_owner is None:
            return cls(
                exposure, rows, xy, seen["covariance"], seen["radius"], seen["label"], to_world
            )
        covariance = transformed(seen["covariance"], np.linalg.inv(to_owner))
        radius = seen["radius"] / np.sqrt(np.abs(np.linalg.det(to_owner)))
        label = exposure.segmentation.nearest(xy)
        return cls(exposure, rows, xy, covariance, radius, label, to_world @ to_owner)

    def cut(self, psf_oversampling: float) -> tuple[np.ndarray, np.ndarray]:
        """CUTOUT rows for the fit, and for the calibration if there is one."""
        exposure, settings = self.exposure, self.exposure.settings
        sides = stamp_sides(self.radius, settings.stamp_size)
        reach = np.full(len(sides), _CALIBRATED_REACH * exposure.seeing)
        even_sides = stamp_sides(reach, settings.stamp_size)
        half = np.maximum(sides, even_sides) / 2 + 2
        frame, labels = exposure.read(
            int(np.min(self.xy[:, 1] - half)), int(np.max(self.xy[:, 1] + half))
        )
        blank = self._blank(psf_oversampling)
        fitted = self._filled(blank, frame, labels, self.covariance, sides, _LEAST_COVERAGE)
        if not settings.calibrate:
            return fitted, blank[:0]
        # Nothing here may depend on the objects' shapes, so no neighbour is masked.
        core = np.broadcast_to(np.eye(2), self.covariance.shape)
        core = core * (_CALIBRATED_SIGMA * exposure.seeing) ** 2
        return fitted, self._filled(
            blank, frame, np.zeros_like(labels), core, even_sides, _LEAST_CALIBRATED_COVERAGE
        )

    def _blank(self, psf_oversampling: float) -> np.ndarray:
        chip, psf = self.exposure.chip, self.exposure.psf
        cutouts = np.zeros(len(self.rows), CUTOUT)
        cutouts["target"], cutouts["jacobian"] = self.rows, self.jacobian
        cutouts["scale"], cutouts["room_below"] = chip.scale, self.xy + 0.5
        cutouts["room_above"] = chip.ccd.shape[::-1] - cutouts["room_below"]
        # A weight map may hold the objects' own noise already.
        gain = chip.ccd.gain if chip.ccd.weight is None else self.exposure.settings.gain
        cutouts["counts_per_electron"] = 1 / gain if gain else 0.0
        if psf is not None:
            images = psf.draw(self.xy)
            if (step := psf.oversampling / psf_oversampling) != 1:
                height, width = (round(side / step) for side in psf.shape)
                images = resample(images, step, (height, width))
            cutouts["psf"] = _each(images)
        return cutouts

    def _filled(
        self,
        blank: np.ndarray,
        frame: Frame,
        labels: np.ndarray,
        covariance: np.ndarray,
        sides: np.ndarray,
        least_coverage: float,
    ) -> np.ndarray:
        cutouts, uniform = blank.copy(), self.exposure.chip.ccd.weight is None
        for side in np.unique(sides).tolist():
            k = np.flatnonzero(sides == side)
            stamps = cut_stamps(
                frame, labels, self.xy[k], covariance[k], self.label[k], side, uniform=uniform
            )
            cutouts["image"][k], cutouts["weight"][k] = _each(stamps.image), _each(stamps.weight)
            cutouts["center"][k], cutouts["sky_weight"][k] = stamps.center, stamps.sky_weight
            cutouts["blended"][k], cutouts["saturated"][k] = stamps.blended, stamps.saturated
            cutouts["neighbour_distance"][k] = stamps.neighbour_distance
            cutouts["sound"][k] = ~stamps.saturated & (stamps.coverage > least_coverage)
        return cutouts


def _each(images: np.ndarray) -> np.ndarray:
    return np.fromiter(images, object, len(images))


@dataclass(frozen=True)
class Stacks:
    """Cutouts as (objects, exposures), in the order of the targets."""

    cutouts: np.ndarray
    """A place beyond an object's ``depth`` repeats its first exposure, with no sky weight."""
    depth: np.ndarray

    @classmethod
    def of(cls, cutouts: np.ndarray) -> "Stacks":
        """Exposures that are not sound are left out, unless the object has no other."""
        target, sound = cutouts["target"], cutouts["sound"]
        kept = cutouts[sound | (np.bincount(target, sound)[target] == 0)]
        kept = kept[np.argsort(kept["target"], kind="stable")]
        _, first, depth = np.unique(kept["target"], return_index=True, return_counts=True)
        places = np.arange(depth.max(initial=1))
        real = places < depth[:, None]
        stacked = kept[first[:, None] + places * real]
        stacked["sky_weight"] *= real
        return cls(stacked, depth)

    @property
    def targets(self) -> np.ndarray:
        """Each object's place in the batch."""
        return self.cutouts["target"][:, 0]

    def only(self, which: np.ndarray) -> "Stacks":
        """Some of the objects."""
        depth = self.depth[which]
        return Stacks(self.cutouts[which, : depth.max(initial=1)], depth)

    def arguments(self, *, psf: bool) -> dict[str, Any]:
        """The data, as keywords of ``egljax.fit`` and ``egljax.calibrate``."""
        cutouts = self.cutouts
        images = {
            name: [row[:n] for row, n in zip(cutouts[name].tolist(), self.depth, strict=True)]
            for name in ("image", "weight", "psf")[: 2 + psf]
        }
        names = {"jacobian": "jacobian", "offset": "center", "gain": "scale"}
        return images | {keyword: cutouts[name].copy() for keyword, name in names.items()}
