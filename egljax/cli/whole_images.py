"""What ``field`` and ``shear`` share: options, checks of the outputs, progress and the summary."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import Field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, get_origin

from cyclopts import Group, Parameter

from egljax.cli.options import OutputOptions
from egljax.cli.show import counted, progress_bar
from egljax.errors import InputError
from egljax.survey.keywords import field_help, keyword, keyword_fields, spelled_out
from egljax.survey.settings import IMAGES, LARGE_RUNS, OBJECTS, PSF, SHEAR, SurveySettings

if TYPE_CHECKING:
    from astropy.table import Table

    from egljax.io.companions import ImageFiles

_Command = TypeVar("_Command", bound=Callable[..., Any])
_Settings = TypeVar("_Settings", bound=SurveySettings)

_ORDER = {IMAGES: 0, PSF: 1, OBJECTS: 1.2, SHEAR: 2, LARGE_RUNS: 4}
_GROUPS = {heading: Group(heading, sort_key=key) for heading, key in _ORDER.items()}

StarOutput = Annotated[
    Path | None,
    Parameter(group=_GROUPS[PSF], help="Also write a table of the stars beside the PSF model."),
]


def with_options(settings: type, omit: Sequence[str] = ()) -> Callable[[_Command], _Command]:
    """Give a command an option for each setting with a heading. Its ``**keywords`` get them."""

    def option(member: Field) -> object:
        kind = member.metadata["option"] or member.type
        parameter = Parameter(
            help=field_help(settings).get(member.name),
            group=_GROUPS[member.metadata["heading"]],
            consume_multiple=get_origin(kind) is list,
            show_default=member.default not in (None, ()),
            negative=f"--no-{member.name}" if member.default is True else (),
        )
        return Annotated[kind, parameter]

    def decorate(command: _Command) -> _Command:
        members = (one for one in keyword_fields(settings) if one.metadata["heading"])
        spelled_out(command, [keyword(one, option(one)) for one in members if one.name not in omit])
        return command

    return decorate


def pieces_beside(output: Path) -> Path:
    """The folder in which a command saves its work, unless --pieces names another."""
    return Path(f"{output}.pieces")


def check_apart(catalog: Path, *others: str | Path | None) -> None:
    """Refuse two outputs with one name, or one that lies in a data set's folder."""
    taken = {catalog.resolve()}
    for path in map(Path, filter(None, others)):
        if path.resolve() in taken:
            raise InputError(f"{path} is named for two outputs: give one another name")
        if catalog.resolve() in path.resolve().parents:
            raise InputError(f"{path} would lie inside {catalog}: write it elsewhere")
        taken.add(path.resolve())


def check_outputs(
    output: OutputOptions, star_output: Path | None, files: "list[ImageFiles]", inputs: list[Path]
) -> None:
    """Refuse now a catalogue or a table of stars that could not be written at the end."""
    from egljax.io.companions import NO_PSF
    from egljax.io.tables.catalog_writer import check_catalog_path

    output.check(inputs)
    if star_output is not None:
        if any(image.psf == NO_PSF for image in files):
            raise InputError("--star-output needs a PSF")
        check_catalog_path(star_output, overwrite=output.overwrite, inputs=inputs)


def write_stars(stars: "Table | None", path: Path | None, output: OutputOptions) -> dict[str, str]:
    """Write the table of stars, if it was asked for. Returns the header card that points to it."""
    from egljax.io.tables.catalog_writer import write_catalog

    if path is None or stars is None:
        return {}
    write_catalog(stars, path, overwrite=output.overwrite)
    return {"STARFILE": os.path.relpath(path, output.output.parent)}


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


def end_run(failures: Sequence[str], settings: SurveySettings, output: Path) -> None:
    """Discard the pieces of a complete run. Of any other, say how to complete it."""
    from egljax.io.outputs import InUseError
    from egljax.survey.pieces import Pieces

    if failures:
        raise InputError(
            f"{output} is incomplete: {counted(len(failures), 'input')} named above could not be "
            "used. Repair them and repeat the command with --overwrite to add them"
        )
    pieces = Pieces(Path(settings.pieces or pieces_beside(output)).expanduser())
    # A run with another output may have taken the folder over since this one left it.
    with suppress(InUseError), pieces.held():
        pieces.discard()


@contextmanager
def with_progress_bars(settings: _Settings, *, quiet: bool) -> Iterator[_Settings]:
    """The settings with a ``progress`` that shows one bar after another, a pass each."""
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

        yield settings.changed(progress=show)
