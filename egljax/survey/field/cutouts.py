"""Cutting a batch's objects from every exposure that sees them, into ``Observations``."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from egljax.cleaning.foreground import Foreground
from egljax.data.observations import Observations
from egljax.noise.covariance import to_lags
from egljax.psf.moments import adaptive_moments, to_covariance, to_shape, transformed
from egljax.survey.exposure import Exposure
from egljax.survey.extraction import CleanImage
from egljax.survey.extraction.deblending import split_shared
from egljax.survey.extraction.overlap_models import model_overlaps
from egljax.survey.extraction.stamps import Segmented, cut_stamps, stamp_sides
from egljax.survey.field.batches import stamp_radii
from egljax.survey.settings import FieldSettings

#: One row for each exposure of each object. One that is saturated or masked is not ``usable``.
CUTOUT = np.dtype(
    [(name, object) for name in ("image", "weight", "psf")]
    + [("target", int), ("view", int), ("center", float, 2), ("jacobian", float, (2, 2))]
    + [(name, float, 2) for name in ("room_below", "room_above")]  # to the CCD's edges, in x and y
    + [(name, float) for name in ("scale", "counts_per_electron", "sky_weight")]
    + [("covariance", float, (2, 2)), ("neighbour_distance", float), ("glare", float)]
    + [(name, bool) for name in ("blended", "saturated", "in_glare", "psf_unknown", "usable")]
)

#: The share of an object's core that must be usable, for the fit and for the calibration.
_LEAST_COVERAGE, _LEAST_CALIBRATED_COVERAGE = 0.3, 0.9
#: An object whose place the foreground leaves less of a weight than this is in its glare.
_LEAST_CLEAR = 0.8
#: In units of the PSF's σ: how far the calibration's stamps reach, and the σ of its core.
_CALIBRATED_REACH, _CALIBRATED_SIGMA = 8.0, 3.5
#: So many rows are read beyond the stamps, for the neighbours whose light reaches in.
_NEIGHBOUR_ROWS = 40
#: A companion's stamp reaches so many times as far as its model needs.
_ROOM = 1.2
#: An object's least variance: as a share of the PSF's, which varies; or in square pixels with none.
_NARROWEST_PSF, _UNKNOWN_PSF = 0.95, 0.3


@dataclass(frozen=True)
class ExposureTargets:
    """The targets that one exposure sees."""

    exposure: Exposure
    targets: np.ndarray
    """TARGET rows in its pixels, of which each ``row`` is the index in the batch."""
    fitted: np.ndarray
    """Which targets are cut out. The rest are only neighbours."""
    jacobian: np.ndarray
    """The (2, 2) map from the exposure's pixels to the world, at each target that is cut out."""
    as_detected: bool
    """Whether the targets are this exposure's own detections."""

    def cut(self, number: int, settings: FieldSettings) -> tuple[np.ndarray, np.ndarray]:
        """CUTOUT rows for the fit, and for the calibration if there is one."""
        exposure, targets = self.exposure, self.targets[self.fitted]
        sides = stamp_sides(targets["radius"], settings.stamp_size)
        reach = np.full(len(sides), _CALIBRATED_REACH * exposure.seeing)
        calibration_sides = stamp_sides(reach, settings.stamp_size)
        y, half = targets["xy"][:, 1], np.maximum(sides, calibration_sides) / 2 + _NEIGHBOUR_ROWS
        frame, labels = exposure.read(int(np.min(y - half)), int(np.max(y + half)))

        with_halos, frame = frame, _without_foreground(frame, exposure.foreground)

        objects, own = exposure.found.objects, self.targets["label"]
        if not self.as_detected:
            objects, own = split_shared(labels, frame.first_row, objects, self.targets, own)
        targets["label"] = own[self.fitted]
        models = model_overlaps(frame, objects, self._psf_moments(targets), settings.reach - 1)
        if models is not None:
            # A companion's segment is much larger than the object.
            companion = np.append(False, objects["companion"]) & np.isfinite(
                models.covariance[:, 0, 0]
            )
            better = companion[targets["label"]]
            targets["covariance"][better] = models.covariance[targets["label"][better]]
            radius = _ROOM * stamp_radii(exposure, targets["covariance"][better], settings.reach)
            sides[better] = np.minimum(sides[better], stamp_sides(radius, settings.stamp_size))
        # No smooth model follows a bleed trail or a cosmic ray.
        masked = np.append(False, objects["saturated"] | objects["cosmic_ray"])
        blank = self._blank(number, targets)
        scene = Segmented(frame, labels, models, masked)
        fitted = self._filled(blank, scene, with_halos, targets, sides, _LEAST_COVERAGE)
        if settings.calibration is None:
            return fitted, blank[:0]
        # Nothing here may depend on the objects' shapes, so the neighbours are left as they are.
        targets["covariance"] = np.eye(2) * (_CALIBRATED_SIGMA * exposure.seeing) ** 2
        scene = Segmented(frame, np.zeros_like(labels))
        return fitted, self._filled(
            blank, scene, with_halos, targets, calibration_sides, _LEAST_CALIBRATED_COVERAGE
        )

    def _psf_moments(self, targets: np.ndarray) -> np.ndarray:
        """The least that an object's second moments can be, anywhere near these targets."""
        if (psf := self.exposure.psf) is not None:
            image = psf.draw(np.median(targets["xy"], 0, keepdims=True))
            guess = np.array([[self.exposure.seeing * psf.oversampling, 0, 0]])
            center = (np.array([psf.shape[::-1]]) - 1) / 2
            shape = adaptive_moments(image, np.ones_like(image), center, guess).shape
            if np.isfinite(shape).all():
                return _NARROWEST_PSF * to_covariance(shape)[0] / psf.oversampling**2
        return _UNKNOWN_PSF * np.eye(2)

    def _blank(self, number: int, targets: np.ndarray) -> np.ndarray:
        chip, psf, sky = self.exposure.chip, self.exposure.psf, self.exposure.found.sky
        cutouts = np.zeros(len(targets), CUTOUT)
        cutouts["target"], cutouts["view"] = targets["row"], number
        cutouts["jacobian"], cutouts["scale"] = self.jacobian, chip.scale
        cutouts["covariance"] = targets["covariance"]
        cutouts["room_below"] = targets["xy"] + 0.5
        cutouts["room_above"] = chip.ccd.shape[::-1] - cutouts["room_below"]
        # A header's gain is rarely that of a coadd, which is what a weight map comes with.
        gain = chip.ccd.gain if chip.ccd.weight is None else chip.ccd.settings.electrons_per_count
        cutouts["counts_per_electron"] = 1 / gain if gain else sky.counts_per_electron
        if self.exposure.foreground is not None:
            clear, glare = self.exposure.foreground.at(targets["xy"])
            cutouts["in_glare"] = clear < _LEAST_CLEAR
            cutouts["glare"] = glare * cutouts["in_glare"]
        if psf is not None:
            cutouts["psf"] = _each(psf.draw(targets["xy"]))
        if (regions := self.exposure.found.psf_regions) is not None:
            cutouts["psf_unknown"] = regions.is_unknown(targets["xy"])
        return cutouts

    def _filled(
        self,
        blank: np.ndarray,
        scene: Segmented,
        with_halos: CleanImage,
        targets: np.ndarray,
        sides: np.ndarray,
        least_coverage: float,
    ) -> np.ndarray:
        cutouts, uniform = blank.copy(), self.exposure.chip.ccd.weight is None
        # A bright object keeps its own halo.
        bright = blank["in_glare"]
        for side, own in np.unique([sides, bright], axis=1).T.tolist():
            k = np.flatnonzero((sides == side) & (bright == own))
            seen = scene._replace(frame=with_halos) if own else scene
            xy, covariance, label = (targets[name][k] for name in ("xy", "covariance", "label"))
            stamps = cut_stamps(seen, xy, covariance, label, side, uniform=uniform)
            cutouts["image"][k], cutouts["weight"][k] = _each(stamps.image), _each(stamps.weight)
            cutouts["center"][k], cutouts["sky_weight"][k] = stamps.center, stamps.sky_weight
            cutouts["blended"][k], cutouts["saturated"][k] = stamps.blended, stamps.saturated
            cutouts["neighbour_distance"][k] = stamps.neighbour_distance
            cutouts["usable"][k] = ~stamps.saturated & (stamps.coverage > least_coverage)
        cutouts["usable"] &= ~cutouts["psf_unknown"]
        return cutouts


def _without_foreground(frame: CleanImage, foreground: Foreground | None) -> CleanImage:
    if foreground is None:
        return frame
    image, (rows, columns) = frame.image.copy(), frame.image.shape
    foreground.subtract(image, np.s_[frame.first_row : frame.first_row + rows, 0:columns], 1.0)
    return frame._replace(image=image)


def _each(images: np.ndarray) -> np.ndarray:
    return np.fromiter(images, object, len(images))


@dataclass(frozen=True)
class Cutouts:
    """CUTOUT rows as (objects, exposures), in the order of the targets."""

    rows: np.ndarray
    """A slot beyond an object's ``depth`` repeats its first exposure, with no sky weight."""
    depth: np.ndarray

    @classmethod
    def of(cls, cutouts: np.ndarray) -> "Cutouts":
        """Stack CUTOUT rows by object. Unusable ones are left out, unless it has no other."""
        target, usable = cutouts["target"], cutouts["usable"]
        kept = cutouts[usable | (np.bincount(target, usable)[target] == 0)]
        kept = kept[np.argsort(kept["target"], kind="stable")]
        _, first, depth = np.unique(kept["target"], return_index=True, return_counts=True)
        slots = np.arange(depth.max(initial=1))
        real = slots < depth[:, None]
        stacked = kept[first[:, None] + slots * real]
        stacked["sky_weight"] *= real
        return cls(stacked, depth)

    @property
    def targets(self) -> np.ndarray:
        """Each object's index in the batch."""
        return self.rows["target"][:, 0]

    def only(self, which: np.ndarray) -> "Cutouts":
        """The cutouts of the objects that ``which`` selects."""
        depth = self.depth[which]
        return Cutouts(self.rows[which, : depth.max(initial=1)], depth)

    def observations(
        self, exposures: Sequence[Exposure], bands: tuple[str, ...], *, sized: bool
    ) -> Observations:
        """The stamps to fit, with a guess of the position and, if ``sized``, of the ellipse."""
        rows, view = self.rows, self.rows["view"]

        def ragged(images: np.ndarray) -> list[list[np.ndarray]]:
            return [row[:count] for row, count in zip(images.tolist(), self.depth, strict=True)]

        psfs = [exposure.psf for exposure in exposures if exposure.psf is not None]
        correlations = [exposure.found.correlation for exposure in exposures]
        white = all(correlation is None for correlation in correlations)
        # As lists, since an array of one object would count as shared, and be compiled apart.
        lags = _each(np.array([*map(to_lags, correlations)], np.float32))
        first = rows[:, 0]
        shapes = to_shape(transformed(first["covariance"], first["jacobian"]))
        return Observations(
            ragged(rows["image"]),
            ragged(rows["weight"]),
            psf=ragged(rows["psf"]) if psfs else None,
            jacobian=rows["jacobian"].copy(),
            offset=rows["center"].copy(),
            flux_scale=rows["scale"].copy(),
            guess=np.hstack([first["center"], shapes]) if sized else first["center"],
            psf_oversampling=np.array([psf.oversampling for psf in psfs])[view] if psfs else 1.0,
            correlation=None if white else ragged(lags[view]),
            band=np.array([one.chip.ccd.band for one in exposures])[view] if bands else None,
            bands=bands or None,
        )
