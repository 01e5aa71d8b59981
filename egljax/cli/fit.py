"""``egljax fit``: from a file of stamps to a shape catalogue."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from cyclopts import Group, Parameter

from egljax.cli.options import (
    CalibrationOptions,
    FitOptions,
    OutputOptions,
    ReadOptions,
    annotate,
    finish,
    finite,
    positive,
)
from egljax.data.settings import StampSettings
from egljax.errors import InputError

if TYPE_CHECKING:
    from egljax.io.companions import ImageFiles
    from egljax.io.stamps.source import StampSource

_CUTOUTS = {
    "skip": "from every cutout but the first, the coadd",
    "use": "from every cutout",
    "only": "from the first cutout alone",
}


@Parameter(name="*", group=Group("The data", sort_key=1))
@dataclass(frozen=True, kw_only=True)
@annotate(
    noise_rms=Parameter(validator=positive),
    noise_check=Parameter(negative="--no-noise-check"),
    sky=Parameter(validator=finite),
    coadd=Parameter(group=Group("MEDS files", sort_key=4)),
)
class StampOptions(StampSettings):
    """``StampSettings`` as options of a command, and the opening of the files that they name."""

    def images(self, names: Sequence[str], reading: ReadOptions) -> list["ImageFiles"]:
        """Each file of stamps, with its companions."""
        from egljax.io.companions import NO_PSF, pair_files

        psf = NO_PSF if str(self.psf).lower() == NO_PSF and self.psf else self.psf
        given = {"psf": psf, "weight": self.weight, "mask": self.mask, "noise": self.noise_image}
        return pair_files(names, reading.settings(), **given)

    def paths(self, *names: str) -> list[Path]:
        """The files that are named."""
        from egljax.io.fits_file import split_hdu

        specs = (*names, self.psf, self.weight, self.mask, self.noise_image)
        return [split_hdu(spec)[0] for spec in specs if spec]

    def meta(self, images: Sequence["ImageFiles"]) -> dict[str, object]:
        """These settings under the keys that they have in a catalogue's header."""
        keys = {
            "image": "IMAGE",
            "psf": "PSF",
            "weight": "WEIGHT",
            "mask": "MASK",
            "noise": "NOISEIMG",
        }
        named = {key: [getattr(image, name) for image in images] for name, key in keys.items()}
        files = {key: " ".join(dict.fromkeys(filter(None, specs))) for key, specs in named.items()}
        return {key: text or None for key, text in files.items()} | {
            "NOISE": self.noise_rms,
            "SKY": self.sky,
        }

    @contextmanager
    def open(
        self, images: Sequence["ImageFiles"], reading: ReadOptions, settings: FitOptions
    ) -> Iterator["StampSource"]:
        """Open the files and check that they belong together."""
        from egljax.io.fits_file import OpenFiles
        from egljax.io.stamps import open_stamps

        for option, file in (("--weight", images[0].weight), ("--noise-image", images[0].noise)):
            if file is not None and self.noise_rms is not None:
                raise InputError(f"give {option} or --noise-rms, not both")
        with OpenFiles() as files:
            source = open_stamps(files, images, reading.settings(), self)
            _check(source, reading, settings)
            yield source


def _check(source: "StampSource", reading: ReadOptions, settings: FitOptions) -> None:
    about_psf = {
        "--psf-sky": reading.psf_sky is not None,
        "--psf-order": settings.psf_order is not None,
        "--psf-oversampling": reading.psf_oversampling not in (None, 1),
        "--psf-pixel": reading.psf_pixel is not None,
    }
    for option, given in about_psf.items():
        if given and not source.has_psf:
            raise InputError(f"{option} needs a PSF: give --psf")
    for option, value in {
        "--electrons-per-count": reading.electrons_per_count,
        "--psf-chip": reading.psf_chip,
    }.items():
        if value is not None:
            raise InputError(f"{option} is for whole images, and has no use with stamps")
    if reading.weight_type is not None and not source.has_weight:
        raise InputError("--weight-type needs --weight")


def fit(
    image: str,
    /,
    *others: str,
    data: StampOptions = StampOptions(),
    reading: ReadOptions = ReadOptions(),
    settings: FitOptions = FitOptions(),
    calibration: CalibrationOptions = CalibrationOptions(),
    output: OutputOptions,
) -> None:
    """Measure the shapes of galaxies in FITS stamps or a MEDS file.

    Parameters
    ----------
    image
        One image, a cube, one stamp per HDU, or a MEDS file. `file.fits[2]` picks an HDU.
    others
        Its weights, masks and PSFs, if their names or headers say what they are; or the same
        objects in other bands.
    """
    output.check(data.paths(image, *others))
    images = data.images([image, *others], reading)
    with data.open(images, reading, settings) as source:
        if calibration.calibrate and not source.has_psf:
            raise InputError("--calibrate needs a PSF: give --psf")
        from egljax.batch import enable_compilation_cache
        from egljax.cli.show import progress_bar
        from egljax.io.stamps.measuring import Preparation, measure_file

        checked = settings.settings(), calibration.settings()
        enable_compilation_cache()
        if not output.quiet:
            print(_plan(source), file=sys.stderr, flush=True)
        with progress_bar(len(source.ids), quiet=output.quiet) as advance:
            table = measure_file(source, Preparation(data, reading), *checked, advance)
    table.meta |= {"COMMAND": "fit", "MAGZERO": source.zero_point} | data.meta(images)
    table.meta |= reading.meta() | settings.meta() | calibration.meta()
    finish(table, output)


def _plan(source: "StampSource") -> str:
    """What is about to be done, with whatever the user may not have meant."""
    from egljax.cli.show import counted

    notes = [
        "deconvolved" if source.has_psf else "as observed (no PSF)",
        "on the sky (u west, v north)" if source.frame == "sky" else "in pixel axes",
    ]
    if source.bands:
        notes.append(f"each from the bands {', '.join(source.bands)}")
    if "COADD" in source.meta:
        notes.append(_CUTOUTS[str(source.meta["COADD"])])
    return f"Measuring {counted(len(source.ids), 'shape')}: {', '.join(notes)}."
