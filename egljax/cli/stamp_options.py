"""The options that say what a file of stamps comes with, and opening the files that they name."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Group, Parameter

from egljax.cli.options import Finite, FitOptions, Positive
from egljax.errors import InputError

if TYPE_CHECKING:
    from egljax.io.stamps.stamp_chunk import StampSource

_MEDS = Group("MEDS files", sort_key=4)


@Parameter(name="*", group=Group("The data", sort_key=1))
@dataclass(frozen=True, kw_only=True)
class StampOptions:
    """The PSFs, weights and sky that go with the stamps."""

    psf: str | None = None
    """FITS file with one PSF image for all stamps, or one for each. Without it, or with `none`,
    shapes are measured as observed."""
    weight: str | None = None
    """FITS file of weight maps: one for all stamps, or one for each."""
    weight_type: Literal["ivar", "variance", "rms"] | None = None
    """What the weight maps hold. Without it: what their EXTNAME says, or else inverse variance."""
    noise: Positive = None
    """Standard deviation of a pixel. Without this or --weight, it is estimated from each stamp."""
    noise_image: str | None = None
    """FITS file of pure noise, for its correlations: one image for all stamps, or one for each.
    It needs --engine fourier."""
    sky: Finite = None
    """Level to subtract from the stamps. Without it, a clear pedestal is found and removed."""
    psf_sky: Finite = None
    """Level to subtract from the PSF images; likewise."""
    frame: Literal["pixel", "sky"] | None = None
    """Axes of the shapes. Without it: the sky's (u west, v north) where there is a WCS."""
    coadd: Annotated[Literal["skip", "use", "only"] | None, Parameter(group=_MEDS)] = None
    """What to do with each object's first cutout. Without it: skip it if it is a coadd."""
    mask_bits: Annotated[int | None, Parameter(group=_MEDS)] = None
    """The bits of bmask that mark a bad pixel. Without it: all."""

    @property
    def _psf_file(self) -> str | None:
        return None if self.psf is None or self.psf.lower() == "none" else self.psf

    def paths(self, image: str) -> list[Path]:
        """The files that will be read."""
        from egljax.io.fits_file import split_hdu

        specs = (image, self._psf_file, self.weight, self.noise_image)
        return [split_hdu(spec)[0] for spec in specs if spec]

    def meta(self, image: str) -> dict[str, Any]:
        """These settings under the keys that they have in a catalogue's header."""
        return {
            "IMAGE": image,
            "PSF": self.psf,
            "WEIGHT": self.weight,
            "WGTTYPE": self.weight_type,
            "NOISE": self.noise,
            "NOISEIMG": self.noise_image,
            "SKY": self.sky,
            "PSFSKY": self.psf_sky,
            "MASKBITS": self.mask_bits,
        }

    @contextmanager
    def open(self, image: str, settings: FitOptions) -> Iterator["StampSource"]:
        """Open the files and check that they belong together."""
        from egljax.io.fits_file import open_fits, split_hdu
        from egljax.io.stamps.meds import MedsFile
        from egljax.io.stamps.meds_table import is_meds
        from egljax.io.stamps.stamp_file import StampFile
        from egljax.io.stamps.stamp_set import StampSet

        for option, file in (("--weight", self.weight), ("--noise-image", self.noise_image)):
            if file is not None and self.noise is not None:
                raise InputError(f"give {option} or --noise, not both")
        with ExitStack() as stack:
            opened = {
                p: stack.enter_context(open_fits(p)) for p in dict.fromkeys(self.paths(image))
            }

            def stamps(spec: str, role: str) -> StampFile:
                path, key = split_hdu(spec)
                return StampFile(opened[path], key, path, role)

            path, key = split_hdu(image)
            psf = stamps(self._psf_file, "PSF") if self._psf_file else None
            source: StampSource
            if is_meds(opened[path]):
                self._check_for_meds(path, key)
                bits = -1 if self.mask_bits is None else self.mask_bits
                native = self.psf is not None and psf is None
                source = MedsFile(
                    opened[path], path, psf=psf, native=native, coadd=self.coadd, mask_bits=bits
                )
            elif self.coadd is not None or self.mask_bits is not None:
                raise InputError(
                    f"--coadd and --mask-bits are for MEDS files, and {path} is not one"
                )
            else:
                weight = stamps(self.weight, "weight") if self.weight else None
                noise = stamps(self.noise_image, "noise") if self.noise_image else None
                source = StampSet(
                    stamps(image, "image"),
                    psf=psf,
                    weight=weight,
                    weight_type=self.weight_type,
                    noise=noise,
                    frame=self.frame,
                )
            self._check(source, path, settings)
            yield source

    def _check(self, source: "StampSource", path: Path, settings: FitOptions) -> None:
        if self.noise is not None and source.has_weight:
            raise InputError(f"{path} has its own weights: leave out --noise")
        about_psf = {
            "--psf-sky": self.psf_sky is not None,
            "--psf-order": settings.psf_order is not None,
            "--psf-oversampling": settings.psf_oversampling not in (None, 1),
        }
        for option, given in about_psf.items():
            if given and not source.has_psf:
                raise InputError(f"{option} needs a PSF: give --psf")
        if self.weight_type is not None and self.weight is None:
            raise InputError("--weight-type needs --weight")
        if self.noise_image is not None and settings.engine != "fourier":
            raise InputError("--noise-image needs --engine fourier")
        from egljax.data.limits import check_size

        check_size(f"the largest stamp of {path}", *source.largest())

    def _check_for_meds(self, path: Path, key: object) -> None:
        if key is not None:
            raise InputError(f"{path} is a MEDS file, which is read whole: leave out [{key}]")
        if self.weight is not None:
            raise InputError(f"{path} is a MEDS file, which holds its weights: leave out --weight")
        if self.noise_image is not None:
            raise InputError(f"--noise-image is for plain stamps, and {path} is a MEDS file")
        if self.frame == "pixel":
            raise InputError(f"{path} is a MEDS file, whose epochs share only the sky frame")
        if self.mask_bits is not None and not -1 <= self.mask_bits < 2**63:
            raise InputError("--mask-bits must be a sum of bit values, such as 1 + 4 = 5")
