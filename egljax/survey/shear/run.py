"""A shear run: the headers, each tile's measurement, and the gathering of their rows."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from astropy.table import Table, vstack

from egljax.data import schema
from egljax.errors import InputError
from egljax.io.companions import NO_PSF, ImageFiles
from egljax.survey.inputs import Chip
from egljax.survey.lists import GivenLists, ListLayout, Lists
from egljax.survey.run import Log, Progress, Run, open_run
from egljax.survey.settings import RunSettings, SurveySettings
from egljax.survey.shear.bright_stars import StarList
from egljax.survey.shear.data_set import DataSet
from egljax.survey.shear.footprint import FootprintFile
from egljax.survey.shear.gathering import SavedTiles, TileRows
from egljax.survey.shear.preview import Preview
from egljax.survey.shear.repeats import divide, has_repeats
from egljax.survey.shear.settings import ShearSettings
from egljax.survey.shear.sharing import MeasuredTile, share_out
from egljax.survey.shear.task import Outcome, Plan, TileTask, measure_tile
from egljax.survey.shear.tiles import Tile, all_bands, find_grids, make_tiles, separate_tiles
from egljax.survey.star_table import header


@dataclass(frozen=True)
class ShearResult:
    """What ``measure_shear`` returns."""

    catalog: Table | Path
    """One row for each object; or the data set's folder. ``egljax.mean_shear`` takes either."""
    stars: Table | None
    """The stars beside the PSF model. None with a data set, which holds them itself."""
    area: float
    """In square arcminutes: unmasked, with overlaps counted once. NaN without a WCS."""
    failures: list[str]
    """One line for each file or tile that could not be used."""
    preview: Preview | None = None
    """One tile's pixels and rows, which ``egljax.plot.check_report`` draws."""


@dataclass(frozen=True, kw_only=True)
class StarLists:
    """The user's stars: those for the PSF, and those to mask."""

    psf: GivenLists | None = None
    bright: str | Path | Table | None = None
    layout: ListLayout = field(default_factory=ListLayout)


@dataclass(frozen=True, kw_only=True)
class Products:
    """What the run itself writes, and further cards for the catalogue's header."""

    data_set: DataSet | None = None
    footprint: FootprintFile | None = None
    cards: Mapping[str, object] = field(default_factory=dict)

    def check(self, inputs: Sequence[Path] = ()) -> None:
        """Refuse now what could not be written at the end."""
        for product in (self.data_set, self.footprint):
            if product is not None:
                product.check(inputs)


def require_psf(images: Sequence[ImageFiles]) -> None:
    """Refuse ``--psf none``."""
    if any(image.psf == NO_PSF for image in images):
        raise InputError("shear needs a PSF: give --psf FILE, or leave it to the stars")


def run_shear(
    images: list[ImageFiles],
    survey: SurveySettings,
    shear: ShearSettings,
    where: RunSettings,
    lists: StarLists,
    products: Products,
    progress: Progress | None,
) -> ShearResult:
    """The whole job."""
    require_psf(images)
    log, layout = Log(), lists.layout
    psf_stars = None if lists.psf is None else Lists.read(lists.psf, images, log.fail, layout)
    with open_run(
        images,
        replace(survey, needs_psf=True),
        where,
        estimator=shear,
        lists={"the list of stars": psf_stars},
        log=log,
        progress=progress,
    ) as run:
        chips, zero_point = run.listed()
        tiles = separate_tiles(chips) if survey.separate else _find_tiles(run, chips)
        if products.footprint and (bare := next((t for t in tiles if t.wcs is None), None)):
            raise InputError(f"{bare.name} has no WCS, so no footprint can be written")
        plan = Plan(run.settings, shear, all_bands(tiles), zero_point, any(t.wcs for t in tiles))
        bright = None if lists.bright is None else StarList.read(lists.bright, tiles, layout)
        saved = _measure(run, plan, [_task(tile, chips, psf_stars, bright) for tile in tiles])
        return _gather(saved, plan, products, log)


def _find_tiles(run: Run, chips: list[Chip]) -> list[Tile]:
    """By the headers, and by the pixels too where a grid has one filter several times."""
    grids, notes = find_grids(chips)
    run.log.note(*notes)
    unclear = [place for place, grid in enumerate(grids) if has_repeats(grid)]
    groups = [[grid] for grid in grids]
    for place, division in run.compare(divide, [grids[k] for k in unclear]).items():
        assert division is not None
        if division.refusal:
            raise InputError(division.refusal)
        groups[unclear[place]] = division.tiles
    run.refuse_copies(_unplaced_repeats(chips))
    tiles, notes = make_tiles([group for own in groups for group in own])
    run.log.note(*notes)
    return tiles


def _unplaced_repeats(chips: list[Chip]) -> list[list[Chip]]:
    """Images of one size and filter with no WCS. Each is a tile, and nothing is shared out."""
    groups = defaultdict(list)
    for chip in chips:
        if chip.ccd.wcs is None and chip.ccd.band:
            groups[chip.ccd.shape, chip.ccd.band].append(chip)
    return [group for group in groups.values() if len(group) > 1]


def _task(tile: Tile, chips: list[Chip], stars: Lists | None, bright: StarList | None) -> TileTask:
    for_psf = tuple(stars.positions_on(chip, chips) if stars else None for chip in tile.chips)
    return TileTask(tile, for_psf, bright.circles(tile) if bright else np.zeros((0, 3)))


def _measure(run: Run, plan: Plan, tasks: list[TileTask]) -> SavedTiles:
    names = [task.piece_name(plan) for task in tasks]
    done = run.each(
        "Measuring",
        measure_tile,
        [(task, plan, run.pieces, name) for task, name in zip(tasks, names, strict=True)],
        [task.tile.name for task in tasks],
        [run.pieces.has(name) for name in names],
    )
    # A tile's number is its place among the tasks.
    outcomes = {k: outcome or Outcome(names[k], []) for k, outcome in sorted(done.items())}
    for outcome in outcomes.values():
        for failure in outcome.failures:
            run.log.fail(failure)
    saved = {k: outcome.name for k, outcome in outcomes.items() if outcome.name}
    if not saved:
        raise InputError("no image can be measured: each is blank, or has failed as told above")
    measured = [
        MeasuredTile(tile, saved[k], {n: saved[n] for n, _ in tile.neighbours if n in saved})
        for k, tile in enumerate(task.tile for task in tasks)
        if k in saved
    ]
    shared = run.each(
        "Sharing out",
        share_out,
        [(one, plan.shear.footprint_nside, run.pieces) for one in measured],
        [one.tile.name for one in measured],
        [run.pieces.has(one.share_name) for one in measured],
    )
    return SavedTiles(run.pieces, {measured[k].tile.number: measured[k] for k in sorted(shared)})


def _gather(saved: SavedTiles, plan: Plan, products: Products, log: Log) -> ShearResult:
    cards = dict(products.cards) | {"NFAILED": len(log.failures)}
    areas, preview = [], saved.preview()

    def parts() -> Iterator[TileRows]:
        for part in saved:
            log.note(*part.notes)
            areas.append(part.area)
            yield part
        # Only now, so that a run which stops among the tiles leaves nothing in the way of the next.
        if products.footprint and plan.shear.footprint_nside:
            products.footprint.write(saved.footprints(), plan.shear.footprint_nside)

    if products.data_set is None:
        return ShearResult(*_tables(list(parts()), plan, cards), sum(areas), log.failures, preview)
    products.data_set.write((part.tile.number, *_tables([part], plan, cards)) for part in parts())
    return ShearResult(products.data_set.path, None, sum(areas), log.failures, preview)


def _tables(
    parts: Sequence[TileRows], plan: Plan, cards: Mapping[str, object]
) -> tuple[Table, Table]:
    """The catalogue of some tiles, with its units and header, and their stars."""
    chips = [chip for part in parts for chip in part.tile.chips]
    catalog = schema.new_table(_joined([part.rows for part in parts]).columns, plan.bands)
    stars = schema.new_table(_joined([part.stars for part in parts]).columns)
    same_unit = all(chip.scale == 1 and chip.ccd.unit == chips[0].ccd.unit for chip in chips)
    schema.add_units(catalog, str(plan.survey.frame), chips[0].ccd.unit if same_unit else None)
    schema.add_units(stars, "pixel")
    area = sum(part.area for part in parts)
    own = {
        "COMMAND": "shear",
        "SEED": plan.shear.seed,
        "WINDOW": plan.shear.window,
        "MASKSNR": plan.shear.mask_snr,
        "NMASKED": sum(part.masked_stars for part in parts),
        "AREA": None if np.isnan(area) else area,
    }
    degrees = [degree for part in parts for degree in part.psf_degrees]
    shared = header(plan.survey, chips, plan.zero_point, stars, degrees)
    names = {f"TILE{part.tile.number}": Path(part.tile.name).name for part in parts}
    catalog.meta |= {k: v for k, v in (own | dict(cards) | shared | names).items() if v is not None}
    return catalog, stars


def _joined(tables: list[Table]) -> Table:
    return tables[0] if len(tables) == 1 else vstack(tables)
