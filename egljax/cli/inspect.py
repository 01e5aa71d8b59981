"""``egljax inspect``: how files will be read, before anything is measured."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from egljax.cli.options import ReadOptions
from egljax.cli.show import counted, print_rows
from egljax.errors import InputError, MissingExtraError

if TYPE_CHECKING:
    from egljax.io.companions import ImageFiles
    from egljax.io.settings import ReadSettings

Several = Annotated[list[str] | None, Parameter(consume_multiple=True)]

_MOST_HDUS, _MOST_IMAGES = 24, 8
_WIDTH = 100


def inspect(
    *files: str,
    psf: Several = None,
    weight: Several = None,
    mask: Several = None,
    all: bool = False,
    reading: ReadOptions = ReadOptions(),
) -> None:
    """Say how each plane, mask bit, unit and PSF of a file will be read.

    Name the files as you would to `fit`, `field` or `shear`. Those take the same options to
    override what this shows.

    Parameters
    ----------
    files
        Images, stamps or MEDS files, with their weights, masks and PSFs; or catalogues.
    psf
        PSF files, if they are not recognised among the others.
    weight
        Weight maps, likewise.
    mask
        Masks, likewise.
    all
        List every HDU and every CCD of a large file.
    """
    from egljax.io import description
    from egljax.io.companions import pair_files, roles_of
    from egljax.io.hdus import Role

    if not files:
        raise InputError("name the files to inspect")
    settings, with_pixels = reading.settings(), []
    for name in files:
        if (lines := description.of_catalog(name)) is not None:
            _print_block(f"{name}: a catalogue", lines)
        else:
            with_pixels.append(name)
    roles = roles_of(with_pixels, settings.plane)
    for name, role in zip(with_pixels, roles, strict=True):
        if rows := description.of_hdus(name, role, settings):
            _print_hdus(name, rows, None if all else _MOST_HDUS)
    if Role.IMAGE not in roles:
        return
    failures = []
    for image in pair_files(with_pixels, settings, psf=psf, weight=weight, mask=mask):
        try:
            _print_images(image, settings, None if all else _MOST_IMAGES)
        except (InputError, MissingExtraError) as error:
            failures.append(str(error))
    if failures:
        raise InputError("; ".join(failures))


def _print_images(image: "ImageFiles", settings: "ReadSettings", most: int | None) -> None:
    from egljax.io import description
    from egljax.io.images import list_ccds

    if description.holds_stamps(image.image, settings):
        count, lines = description.of_stamps(image, settings)
        _print_block(f"{image.image}: {counted(count, 'object')}, for `egljax fit`", lines)
        return
    ccds = list_ccds(image, settings)
    for ccd in ccds[:most]:
        height, width = ccd.shape
        _print_block(f"{ccd.name}: an image of {width}×{height} pixels", description.of_ccd(ccd))
    if most and len(ccds) > most:
        print(f"… and {counted(len(ccds) - most, 'more image')}: see --all\n")


def _print_hdus(name: str, rows: Sequence[Sequence[str]], most: int | None) -> None:
    headings = ("HDU", "name", "size", "read as", "because")
    print(name)
    print_rows(
        [dict(zip(headings, row, strict=True)) for row in rows[:most]], left=headings, indent=2
    )
    print(f"  … and {len(rows) - most:,} more: see --all\n" if most and len(rows) > most else "")


def _print_block(title: str, lines: Iterable[tuple[str, str]]) -> None:
    print(title)
    for heading, words in lines:
        first = f"  {heading:<11} "
        wrapped = textwrap.wrap(
            words, _WIDTH - len(first), break_long_words=False, break_on_hyphens=False
        )
        print(first + f"\n{' ' * len(first)}".join(wrapped))
    print()
