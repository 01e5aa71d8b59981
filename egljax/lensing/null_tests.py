"""``check``: every null test of a calibrated catalogue, in two or three passes over its rows."""

import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from egljax.calibration.selection import Selection
from egljax.errors import InputError, import_extra
from egljax.lensing.advice import WORDS
from egljax.lensing.astrometry import ReferenceStars, handedness_test
from egljax.lensing.cuts import USUAL_CUTS
from egljax.lensing.galaxies import Galaxies, Selected, tile_labels
from egljax.lensing.maps import Cells, Lenses, cells_of, map_of
from egljax.lensing.overview import FEWEST_TILES, Overview
from egljax.lensing.pair_tests import BModes, PointCorrelations, add_galaxies
from egljax.lensing.pairs import PairBins
from egljax.lensing.parts import Catalog, Part, Parts
from egljax.lensing.sphere import ARCMIN
from egljax.lensing.star_flux import flux_test
from egljax.lensing.star_residuals import (
    FEWEST_FOR_PAIRS,
    StarResiduals,
    mean_residual_tests,
    rho_test,
    star_shortage,
)
from egljax.lensing.trends import BINNED_COLUMNS, Trend, trend_tests, trend_variables
from egljax.lensing.verdicts import Checks, NullTest

_FEWEST_GALAXIES = 300
_BINS = 4
_PAIR_TESTS = ("rho", "tau", "around_stars", "around_tiles", "b_modes")


def check(
    catalog: Catalog,
    selection: Selection | str = USUAL_CUTS,
    *,
    stars: Catalog | None = None,
    reference: Catalog | None = None,
    skip: Collection[str] = (),
    rate: float = 0.01,
) -> Checks:
    """Run the null tests on a calibrated catalogue. Needs the ``lensing`` extra.

    Run it before any science, with the science's own cuts. Each test looks for a shear that follows
    something it should not, such as the PSF, and says what to try if it finds one.

    ```python
    field = sim.scene(0, 400, shear=(0.05, 0))
    cat = egljax.calibrate_image(field.image, field.weight, psf=field.psf)
    print(egljax.lensing.check(cat))
    ```

    Args:
        catalog: One of ``egljax shear`` or ``egljax field --calibrate``: a table, a file, or a
            folder of Parquet files, which is read one file at a time.
        selection: As for ``mean_shear``. Rows marked ``star`` are always left out.
        stars: The PSF stars beside their model. By default, those kept with the catalogue's file.
        reference: Stars with known ``ra`` and ``dec``, such as Gaia's, to test the WCS.
        skip: Names of tests to leave out.
        rate: The share of clean surveys that may fail one test or more.
    """
    names = wanted_tests(skip, rate)
    import_extra("treecorr", "lensing")
    galaxies = Galaxies(catalog, selection, with_stars=False)
    star_parts = galaxies.parts.stars() if stars is None else Parts(stars)
    residuals = StarResiduals.read(star_parts, galaxies.frame)
    known = None if reference is None else ReferenceStars(reference)
    overview = Overview(galaxies, BINNED_COLUMNS)
    run = _Suite(overview, residuals, galaxies.parts.first, known, names)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a mask is")  # the first pass has said it
        run.read(galaxies)
    tests = {test.name: test for test in run.tests()}
    scale = overview.scale
    checks = Checks(
        tuple(tests.get(name) or NullTest(name, note=run.missing[name]) for name in names),
        rate,
        scale.sums.count,
        cut=" ".join(selection.split()) if isinstance(selection, str) else "",
        header=galaxies.parts.first.meta,
    )
    if not run.enough:
        return checks
    return replace(
        checks,
        mean_shear=scale.sums.solve(),
        shape_noise=scale.shape_noise,
        area=overview.area,
        n_eff=scale.effective_count / overview.area if overview.area > 0 else np.nan,
        mass_map=None if run.cells is None else map_of(run.cells, overview),
        lenses=len(run.lenses.centers) if run.lenses else 0,
        area_is_estimated=not overview.stated_area > 0,
    )


def wanted_tests(skip: Collection[str], rate: float) -> list[str]:
    """The names of the tests to make, if these settings are sound."""
    skipped = {skip} if isinstance(skip, str) else set(skip)
    if unknown := sorted(skipped - WORDS.keys()):
        raise InputError(f"there is no test {unknown[0]!r}: the tests are {', '.join(WORDS)}")
    if skipped == WORDS.keys():
        raise InputError("every test is skipped")
    if not 0 < rate < 1:
        raise InputError(f"the rate must lie between 0 and 1, not {rate}")
    return [name for name in WORDS if name not in skipped]


class _Suite:
    """The sums of each test that the data allow, and why the rest are not made."""

    def __init__(
        self,
        overview: Overview,
        stars: StarResiduals | None,
        first: Part,
        known: ReferenceStars | None,
        wanted: list[str],
    ) -> None:
        self._overview, self._stars, self._wanted = overview, stars, wanted
        self._known = known if overview.frame.kind == "sky" else None
        self.lenses: Lenses | None = None
        self._coadds = first.has("tile") or first.meta.get("COMMAND") == "shear"
        self._trends: list[Trend] = []
        self._around: dict[str, PointCorrelations] = {}
        self.cells: Cells | None = None
        self._b_modes: BModes | None = None
        self.missing = dict.fromkeys(WORDS, self._lack_of_galaxies())
        self.enough = not self.missing["wcs"]
        self.missing["wcs"] = "The shapes are not in the sky frame."
        if not self.enough:
            return
        self._trends = [
            Trend(variable, overview)
            for variable in trend_variables(first, len(overview.tiles))
            if variable.test in wanted
        ]
        if overview.has_one_frame and overview.solid_angle > 0:
            self.cells = Cells.over(overview.solid_angle)
            self._b_modes = BModes(self.cells, overview) if "b_modes" in wanted else None
            self._plan_pairs()
            self._around = {name: sums for name, sums in self._around.items() if name in wanted}
        else:
            lack = "It needs positions on the sky, or in the pixels of one image."
            self.missing |= dict.fromkeys(_PAIR_TESTS, lack)

    def _lack_of_galaxies(self) -> str:
        scale = self._overview.scale
        if scale.sums.count < _FEWEST_GALAXIES:
            return f"It takes {_FEWEST_GALAXIES} galaxies, and {scale.sums.count} are selected."
        return "" if scale.responds else "The selected objects do not respond to shear."

    def _bins(self, smallest: float, patches: float) -> PairBins:
        largest = min(patches * self._overview.patch_width, 250 * ARCMIN)
        return PairBins(min(smallest * ARCMIN, largest / 8), largest, _BINS, slop=0.03)

    def _plan_pairs(self) -> None:
        overview, stars = self._overview, self._stars
        placed = stars is not None and stars.in_frame
        lack = star_shortage(stars, FEWEST_FOR_PAIRS)
        lack = lack or "The stars' positions or shapes are not in the sky frame." * (not placed)
        self.missing |= dict.fromkeys(("rho", "tau"), lack)
        if stars is not None and not lack:
            # Less their means, as the shear is: a real shear's mean is not zero in a small field.
            fields = [f - np.average(f, weights=stars.weight) for f in stars.fields]
            named = dict(zip(("τ0", "τ2", "τ5"), fields, strict=True))
            self._around["tau"] = PointCorrelations(
                overview, self._bins(0.5, 1), stars.directions, named, stars.weight
            )
        points = overview.point_sources.columns["directions"]
        if stars is not None and placed and len(stars.all_directions) > len(points) / 2:
            points = stars.all_directions
        self.missing["around_stars"] = "The catalogue has no stars."
        if len(points):
            self._around["around_stars"] = PointCorrelations(overview, self._bins(0.1, 0.5), points)
        self.missing["around_tiles"] = "The catalogue has no x and y, to find its tiles by."
        axes = np.array([tile.axes for tile in overview.tiles.values()]).reshape(-1, 3, 3)
        widths = np.linalg.norm(axes[:, 1:], axis=2).max(1)
        if (widths > 0).any():
            width = np.median(widths[widths > 0])
            bins = PairBins(0.1 * width, 0.6 * width, _BINS, slop=0)
            self._around["around_tiles"] = PointCorrelations(overview, bins, axes[:, 0])

    def read(self, galaxies: Galaxies) -> None:
        overview = self._overview
        if self.cells is not None and not overview.whole_tiles:
            cells = cells_of(galaxies, overview)
            self.lenses = Lenses.fit(cells, map_of(cells, overview), overview.frame)
        for rows in galaxies if self.enough or self._known else ():
            if self._known:
                self._known.add(rows)
            if self.enough:
                self._add(rows)

    def _add(self, rows: Selected) -> None:
        overview, kept = self._overview, rows.weight > 0
        patch, across = overview.locate(rows)
        lensing = (
            self.lenses.shear(rows.directions) if self.lenses else np.zeros(len(kept), complex)
        )
        for trend in self._trends:
            trend.add(rows, patch, across, lensing)
        if self.cells is None or not kept.any():
            return
        directions, weight = rows.directions[kept], rows.weight[kept]
        shear = overview.scale.shear(rows)[kept]
        self.cells.add(directions, shear, weight)
        # The mean shear would show about any points that lie near an edge.
        shear = shear - overview.scale.sums.solve()[0] @ [1, 1j]
        around = dict(self._around)
        if self.lenses and "tau" in around:
            add_galaxies(
                [around.pop("tau")], directions, shear - lensing[kept], weight, patch[kept]
            )
        add_galaxies(list(around.values()), directions, shear, weight, patch[kept])
        if self._b_modes is not None:
            piece = tile_labels(rows.part)[1] * len(overview.patches) + patch
            self._b_modes.add(directions, shear, weight, piece[kept])

    def tests(self) -> list[NullTest]:
        overview, stars = self._overview, self._stars
        tests = [*trend_tests(self._trends), *mean_residual_tests(stars), flux_test(stars)]
        for name, sums in self._around.items():
            if name == "around_tiles" and len(overview.tiles) < FEWEST_TILES:
                note = (
                    "With so few tiles a lens may lie at a centre, so only cross shear is tested."
                )
                tests.append(sums.test(name, "tangential", note))
            else:
                tests.append(sums.test(name))
        if stars is not None and "rho" in self._wanted and not self.missing["rho"]:
            error = float(overview.scale.sums.solve()[1].mean())
            tests.append(rho_test(stars, self._bins(0.5, 2), overview.frame, error))
        if self._b_modes is not None:
            tests.append(self._b_modes.test())
        if self._known:
            tests.append(self._known.test())
        elif overview.frame.kind == "sky":
            tests.append(handedness_test(overview, coadds=self._coadds))
        return tests
