"""The PSF model against the stars that it was not fitted to: mean residuals and ρ statistics."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from egljax.errors import InputError
from egljax.lensing.galaxies import tile_columns, tile_labels
from egljax.lensing.overview import MOST_STARS, Subsample
from egljax.lensing.pairs import (
    PairBins,
    Patches,
    correlate_by_patch,
    degrees_of_freedom,
    groups,
    jackknife,
)
from egljax.lensing.parts import Part
from egljax.lensing.sphere import PositionFrame
from egljax.lensing.verdicts import Curve, NullTest, t_tests

#: Mean residuals in σ and in distortion that bias a galaxy of the PSF's size by m = 0.004 and
#: by c = 0.001. No model is exact, and with enough stars any residual would be significant.
_SIZE_TOLERANCE, _SHAPE_TOLERANCE = 0.002, 0.002
#: One tile's model, in one band, may be this much worse than the mean of all.
_SINGLE_MODEL = 4
#: ρ may be as large as the noise of ξ₊, but always the square of that c, and never more than a
#: tenth of the cosmic ξ₊ at an arcminute.
_RHO_TOLERANCE = 1e-6, 1e-5
#: ρ2 and ρ5 reach ξ₊ only times the leakage, for which this much is allowed.
_LEAKAGE = 0.05
_FEWEST_FOR_MEANS, FEWEST_FOR_PAIRS = 5, 20
#: Which two of ``StarResiduals.fields`` each ρ correlates, and its weight in the bias of ξ₊.
_RHO = {
    "ρ1": (1, 1, 1.0),
    "ρ2": (0, 1, _LEAKAGE),
    "ρ3": (2, 2, 1.0),
    "ρ4": (1, 2, 1.0),
    "ρ5": (0, 2, _LEAKAGE),
}
_SHAPES = ("e1", "e2", "model_e1", "model_e2")
NO_STARS = "It needs PSF stars: none was found, or `egljax check --stars` must name their table."


@dataclass(frozen=True)
class StarResiduals:
    """The reserved stars beside their model, and where all the stars are."""

    directions: np.ndarray
    #: σ of the star over σ of the model, less 1.
    size: np.ndarray
    #: Distortions, as e1 + i e2.
    shape: np.ndarray
    model: np.ndarray
    snr: np.ndarray
    #: In any unit that the stars of one model share.
    flux: np.ndarray
    #: Each star's index in ``model_names``: there is a model for each tile and band.
    model_index: np.ndarray
    model_names: list[str]
    #: Reserved stars over those that the model was fitted to; 0 if it came from elsewhere.
    reserved_per_used: float
    all_directions: np.ndarray
    #: Whether positions and shapes are in the galaxies' frame.
    in_frame: bool

    @classmethod
    def read(cls, parts: Iterable[Part], frame: PositionFrame) -> "StarResiduals | None":
        """Read a table of stars, or a sample of a very long one; None if it has no star."""
        reserved, every, counts, in_frame = (
            Subsample(MOST_STARS),
            Subsample(MOST_STARS),
            np.zeros(2),
            True,
        )
        model_indices: dict[str, int] = {}
        for part in filter(len, parts):
            for name in ("sigma", "model_sigma", *_SHAPES, "reserved"):
                if not part.has(name):
                    raise InputError(f"this is not a table of PSF stars: it has no column {name}")
            prefix = "sky_" if frame.kind == "sky" and part.has("sky_e1") else ""
            own = frame if frame.kind == "sky" and part.has("ra", "dec") else PositionFrame("pixel")
            own = own if own.kind == "sky" or part.has("x", "y") else PositionFrame("none")
            # Only `egljax field` gives its stars' shapes in pixels beside a catalogue on the sky.
            in_pixels = not prefix and part.meta.get("FRAME", own.kind) != "sky"
            in_frame &= own == frame and in_pixels == (frame.kind == "pixel")
            e = [part.numbers(prefix + name) for name in _SHAPES]
            with np.errstate(divide="ignore", invalid="ignore"):
                size = part.numbers("sigma") / part.numbers("model_sigma") - 1
            names, index = _model_names(part)
            columns = {
                "model_index": np.array(
                    [model_indices.setdefault(name, len(model_indices)) for name in names]
                )[index],
                "directions": own.directions(part),
                "size": size,
                "shape": e[0] + 1j * e[1],
                "model": e[2] + 1j * e[3],
                "snr": part.numbers("snr") if part.has("snr") else np.full(len(part), np.nan),
            }
            columns["flux"] = part.numbers("flux") if part.has("flux") else columns["snr"]
            placed = np.isfinite(columns["directions"]).all(1)
            held = placed & part.true("reserved") & np.isfinite(size + sum(e))
            reserved.add(held, columns)
            every.add(placed, {"directions": columns["directions"]})
            counts += held.sum(), part.true("used").sum()
        if not len(every):
            return None
        ratio = counts[0] / counts[1] if counts[1] else 0.0
        directions = every.columns["directions"]
        return cls(
            **reserved.columns,
            model_names=list(model_indices),
            reserved_per_used=ratio,
            all_directions=directions,
            in_frame=in_frame,
        )

    def __len__(self) -> int:
        return len(self.size)

    @property
    def fields(self) -> list[np.ndarray]:
        """The fields of ρ and τ, as shears: the model's shape, its error, and shape × ΔT/T."""
        size = 1 - (1 + self.size) ** -2.0
        return [self.model / 2, (self.shape - self.model) / 2, self.shape / 2 * size]

    @property
    def weight(self) -> np.ndarray:
        """Inverse variances, levelled off so that a few bright stars do not decide."""
        snr = np.where(self.snr > 0, self.snr, np.nan)
        if np.isnan(snr).all():
            return np.ones(len(self))
        return 1 / (1 + np.nan_to_num(np.nanmedian(snr) / snr, nan=1) ** 2)


def _model_names(part: Part) -> tuple[list[str], np.ndarray]:
    band = ("band",) * part.has("band")
    labels, index = tile_labels(part, *band)
    keys = (*tile_columns(part), *band)
    return [", ".join(map("{} {}".format, keys, label)) for label in labels], index


def star_shortage(stars: StarResiduals | None, fewest: int) -> str:
    """A sentence that says why the stars are too few; '' if they are enough."""
    if stars is None:
        return NO_STARS
    return f"It takes {fewest} reserved stars, and there are {len(stars)}." * (len(stars) < fewest)


def mean_residual_tests(stars: StarResiduals | None) -> list[NullTest]:
    """The null tests of the mean of star minus model, in size and in shape."""
    if (note := star_shortage(stars, _FEWEST_FOR_MEANS)) or stars is None:
        return [NullTest(name, note=note) for name in ("star_size", "star_shape")]
    patch, weight = Patches.of(stars.directions).index(stars.directions), stars.weight
    error = stars.shape - stars.model
    residuals = np.array([stars.size, error.real, error.imag, np.ones(len(stars))]) * weight
    sums = np.array([np.bincount(patch, column) for column in residuals]).T
    mean, scatter = jackknife(ratios, sums)
    # The noise of the stars behind the model is common to all residuals, so no jackknife sees it.
    scatter = scatter * np.sqrt(1 + stars.reserved_per_used)
    tolerance = np.array([_SIZE_TOLERANCE, _SHAPE_TOLERANCE, _SHAPE_TOLERANCE])
    labels = ("Δσ/σ", "Δe1", "Δe2")
    found = t_tests(labels, mean, scatter, degrees_of_freedom(sums[:, -1]), tolerance)
    sizes, shapes = list(found[:1]), list(found[1:])
    for model_index, own in groups(stars.model_index) if len(stars.model_names) > 1 else ():
        mean, scatter = jackknife(ratios, residuals.T[own])
        named = [f"{label} in {stars.model_names[model_index]}" for label in labels]
        scatter *= np.sqrt(1 + stars.reserved_per_used)
        one = t_tests(
            named, mean, scatter, degrees_of_freedom(weight[own]), _SINGLE_MODEL * tolerance
        )
        sizes += one[:1]
        shapes += one[1:]
    by_snr = bool((stars.snr > 0).all())
    x = np.log10(stars.snr) if by_snr else np.arange(len(stars))
    bins = np.array_split(np.argsort(x, kind="stable"), np.clip(len(stars) // 10, 1, 6))
    binned = np.array([jackknife(ratios, residuals.T[own]) for own in bins])
    middles = np.array([np.median(x[own]) for own in bins])
    curves = [Curve(label, middles, *binned[:, :, i].T) for i, label in enumerate(labels)]
    x_label = "log₁₀ S/N of the stars" if by_snr else "stars, in random groups"
    note = "" if sizes else "The reserved stars lie in too few patches."
    return [
        NullTest("star_size", tuple(sizes), tuple(curves[:1]), x_label, note),
        NullTest("star_shape", tuple(shapes), tuple(curves[1:]), x_label, note),
    ]


def rho_test(
    stars: StarResiduals, bins: PairBins, frame: PositionFrame, mean_error: float
) -> NullTest:
    """The correlations of the model's errors, beside the noise of the galaxies' ξ₊.

    ``mean_error`` is that of each component of the galaxies' mean shear.
    """
    products = [(0, 0), *((a, b) for a, b, _ in _RHO.values())]
    estimate, pairs = correlate_by_patch(
        bins,
        stars.directions,
        stars.weight,
        stars.fields,
        products,
        lambda correlations: np.array([each.xip for each in correlations]),
    )
    rho, error = np.where(pairs.npairs > 0, estimate, np.nan)
    # Galaxies and stars share a footprint, so each bin has the same share of their pairs.
    share = pairs.npairs / (len(stars) ** 2 / 2)
    noise = 2 * mean_error**2 / np.sqrt(np.where(share > 0, share, np.nan))
    weights = np.array([weight for _, _, weight in _RHO.values()])
    tolerance = np.clip(noise, *_RHO_TOLERANCE) / weights[:, None]
    radii = bins.centers / frame.radians
    labels = [f"{name} at {frame.length(radius)}" for name in _RHO for radius in bins.centers]
    by_patch = np.zeros((pairs.npatch1, bins.count))
    for both, between in pairs.results.items():
        by_patch[list(both)] += between.weight
    dof = degrees_of_freedom(by_patch)
    found = t_tests(labels, rho[1:], error[1:], dof, tolerance)
    curves = tuple(Curve(f"ρ{i}", radii, rho[i], error[i]) for i in range(len(products)))
    note = "" if found else "The reserved stars make too few pairs."
    return NullTest("rho", found, curves, f"separation ({frame.unit})", note)


def ratios(sums: np.ndarray) -> np.ndarray:
    """Sums over the last of them, which is that of their weights."""
    return sums[..., :-1] / sums[..., -1:]
