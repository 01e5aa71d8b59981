"""The options that say what a file of stamps comes with, and opening the files that they name."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Group, Parameter

from egljax.cli.options import Finite, FitOptions, Positive
from egljax.cli.read_options import ReadOptions
from egljax.errors import InputError

if TYPE_CHECKING:
    from egljax.io.companions import ImageFiles
    from egljax.io.stamps.stamp_chunk import StampSource

_MEDS = Group("MEDS files", sort_key=4)


@Parameter(name="*", group=Group("The data", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class StampOptions:
    """The PSFs, weights and sky that go with the stamps."""

    psf: str | None = None
    """FITS file with one PSF image for all stamps, or one for each. Without it: the PSFs in the
    stamps' own file. If there are none, or with `none`, shapes are measured as observed."""
    weight: str | None = None
    """FITS file of weight maps: one for all stamps, or one for each."""
    mask: str | None = None
    """FITS file of masks of bad pixels: one for all stamps, or one for each."""
    noise_rms: Positive = None
    """Standard deviation of a pixel. Without this or weights, it is estimated from each stamp."""
    noise_image: str | None = None
    """FITS file of pure noise, for its correlations: one image for all stamps, or one for each.
    Without it, they are measured from the sky around the objects."""
    noise_check: Annotated[bool, Parameter(negative="--no-noise-check")] = True
    """Put right the weights that the sky does not bear out, and allow for its correlations."""
    sky: Finite = None
    """Level to subtract from the stamps. Without it, a clear pedestal is found and removed."""
    frame: Literal["pixel", "sky"] | None = None
    """Axes of the shapes. Without it: the sky's (u west, v north) where there is a WCS."""
    coadd: Annotated[Literal["skip", "use", "only"] | None, Parameter(group=_MEDS)] = None
    """What to do with each object's first cutout. Without it: skip it if it is a coadd."""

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
        from egljax.io.stamps.stamp_chunk import StampRequest

        for option, file in (("--weight", images[0].weight), ("--noise-image", images[0].noise)):
            if file is not None and self.noise_rms is not None:
                raise InputError(f"give {option} or --noise-rms, not both")
        request = StampRequest(
            settings=reading.settings(), frame=self.frame, coadd=self.coadd, noise=self.noise_rms
        )
        with OpenFiles() as files:
            source = open_stamps(files, images, request)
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
