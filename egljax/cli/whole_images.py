"""What the commands on whole images share: options, checks, progress and the last words."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter

from egljax.cli.options import OutputOptions
from egljax.cli.read_options import ReadOptions
from egljax.cli.show import counted, progress_bar
from egljax.errors import InputError

if TYPE_CHECKING:
    from astropy.table import Table

    from egljax.io.companions import ImageFiles
    from egljax.survey.settings import RunSettings, SurveySettings

Several = Annotated[list[str] | None, Parameter(consume_multiple=True)]


@Parameter(name="*", group=Group("The images", sort_key=0))
@dataclass(frozen=True, kw_only=True)
class ImageOptions:
    """What goes with the images."""

    weight: Several = None
    """Weight maps: one for all, one for each image, or a pattern such as '{stem}.wt.fits'."""
    noise_rms: float | None = None
    """Standard deviation of a pixel. Without it or weights, it is measured from the sky."""
    noise_image: Several = None
    """Images of pure noise, for its correlations. By default they are measured from the sky."""
    mask: Several = None
    """Images that are non-zero at bad pixels."""
    sky: float | None = None
    """Sky level, in place of the one measured."""
    sky_box: int = 64
    """Side of the boxes in which the sky is measured, in pixels."""
    frame: Literal["pixel", "sky"] | None = None
    """Axes of the shapes. By default the sky's (west, north), if there is a WCS."""
    separate: bool = False
    """Measure overlapping images apart, not as exposures or bands of the same objects."""


@Parameter(name="*", group=Group("The PSF", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class PsfOptions:
    """Where the PSF comes from."""

    psf: Several = None
    """A PSFEx, Piff or image file; 'stars'; or 'none' for shapes as observed. By default the
    image's own PSF if it comes with one, or else 'stars'."""
    stars: Several = None
    """A list of the PSF stars. By default they are picked by size and magnitude."""
    psf_degree: int = 2
    """Degree of the polynomial that carries the stars' PSF across each CCD."""
    reserve: float = 0.2
    """Share of the stars held back to test the PSF."""
    star_output: Path | None = None
    """Also write a table of the stars beside the PSF model."""


@Parameter(name="*", group=Group("Large runs", sort_key=4))
@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Where the work is done and saved."""

    workers: int | None = None
    """Start a local Dask cluster of this many processes."""
    scheduler: str | None = None
    """Address of a Dask scheduler that you started."""
    pieces: Path | None = None
    """Folder for the saved work, until the run is complete. By default, OUTPUT.pieces."""
    restart: bool = False
    """Discard the saved work, and do not resume."""

    def folder(self, output: Path) -> Path:
        """That of the pieces."""
        return self.pieces or Path(f"{output}.pieces")

    def settings(self, output: Path) -> "RunSettings":
        """The same, checked."""
        from egljax.survey.settings import RunSettings

        return RunSettings(**vars(replace(self, pieces=self.folder(output))))


def survey_inputs(
    images: Sequence[str],
    pixels: ImageOptions,
    psf: PsfOptions,
    reading: ReadOptions,
    *,
    segmentation: Sequence[str] | None = None,
    threshold: float = 1.5,
) -> "tuple[list[ImageFiles], SurveySettings]":
    """Each image with its files, and the settings."""
    from egljax.survey.keywords import read_keywords
    from egljax.survey.settings import DEFAULT_PSF

    others: dict[str, Any] = vars(pixels) | reading.keywords()
    return read_keywords(
        list(images),
        psf=psf.psf or DEFAULT_PSF,
        psf_degree=psf.psf_degree,
        reserve=psf.reserve,
        segmentation=segmentation,
        threshold=threshold,
        **others,
    )


def input_paths(files: "Sequence[ImageFiles]", *lists: Sequence[str] | None) -> list[Path]:
    """Every file that a run reads, with the user's ``lists``, so that none is written over."""
    from egljax.io.companions import for_each
    from egljax.io.fits_file import split_hdu

    specs = [spec for image in files for spec in image.files]
    for given in filter(None, lists):
        specs += for_each([image.image for image in files], given, "catalogues")
    return [split_hdu(spec)[0] for spec in specs]


def check_star_output(psf: PsfOptions, output: OutputOptions, inputs: list[Path]) -> None:
    """Refuse now a table of stars that could not be written at the end."""
    from egljax.io.companions import NO_PSF
    from egljax.io.tables.catalog_writer import check_catalog_path

    if psf.star_output is None:
        return
    if NO_PSF in (psf.psf or ()):
        raise InputError("--star-output needs a PSF")
    if psf.star_output.resolve() == output.output.resolve():
        raise InputError("--star-output and --output name the same file")
    check_catalog_path(psf.star_output, overwrite=output.overwrite, inputs=inputs)


def write_stars(stars: "Table | None", psf: PsfOptions, output: OutputOptions) -> dict[str, str]:
    """Write the table of stars, if it was asked for. Returns the card that points to it."""
    from egljax.io.tables.catalog_writer import write_catalog

    if psf.star_output is None or stars is None:
        return {}
    write_catalog(stars, psf.star_output, overwrite=output.overwrite)
    return {"STARFILE": os.path.relpath(psf.star_output, output.output.parent)}


def psf_summary(meta: Mapping[str, float]) -> str:
    """How well the PSF fits the stars, from a catalogue's header."""
    used, held = int(meta["PSFUSED"]), int(meta["PSFHELD"])
    source = f"The PSF is from {counted(used, 'star')}." if used else "The PSF was given."
    if "PSFDS" not in meta:
        return f"{source} Too few {'were held back' if used else 'stars were found'} to test it."
    names = {"PSFDS": "Δσ/σ", "PSFDE1": "Δe1", "PSFDE2": "Δe2"}
    means = (f"{name} = {meta[key]:+.4f} ± {meta[key + 'E']:.4f}" for key, name in names.items())
    tested = f"{held:,} held back" if used else counted(held, "star")
    return f"{source} Star minus model, for {tested}: {', '.join(means)}."


def end_run(failures: Sequence[str], run: RunOptions, output: Path) -> None:
    """Discard the pieces of a complete run. Of any other, say how to complete it."""
    from egljax.io.locks import InUseError
    from egljax.survey.pieces import Pieces

    if failures:
        raise InputError(
            f"{output} is incomplete: {counted(len(failures), 'input')} named above could not be "
            "used. Mend them and repeat the command with --overwrite to add them"
        )
    pieces = Pieces(run.folder(output).expanduser())
    # A run with another output may have taken the folder over since this one left it.
    with suppress(InUseError), pieces.held():
        pieces.discard()


@contextmanager
def pass_bars(*, quiet: bool) -> Iterator[Callable[[str, int, int], None]]:
    """A run's ``progress``: one bar after another, a pass each."""
    with ExitStack() as stack:
        current, shown, advance = None, 0, None

        def show(stage: str, done: int, total: int) -> None:
            nonlocal current, shown, advance
            if stage != current or advance is None:
                stack.close()
                if done and not quiet:
                    print(f"{stage}: resuming with {done:,} of {total:,} done", file=sys.stderr)
                advance = stack.enter_context(progress_bar(total, stage, quiet=quiet))
                current, shown = stage, 0
            advance(done - shown)
            shown = done

        yield show
