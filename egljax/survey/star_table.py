"""The table of PSF stars, and the header of a catalogue of whole images."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from astropy.table import Table

from egljax.data import schema
from egljax.psf.moments import to_covariance, to_shape, transformed
from egljax.survey.inputs import Chip
from egljax.survey.run import Run


def star_table(stars: np.ndarray, chip: Chip, frame: str) -> Table:
    """One CCD's STAR rows, with fluxes on the catalogue's scale.

    Sizes and shapes are in pixels. In the sky ``frame``, the shapes are given on the sky too.
    """
    table = schema.new_table({name: stars[name] for name in stars.dtype.names or ()})
    table.remove_column("label")
    table["flux"] /= chip.scale
    for name, value in zip(("image", "hdu"), chip.key, strict=True):
        table[name] = np.full(len(stars), value, np.int32)
    xy, wcs = np.stack([stars["x"], stars["y"]], -1), chip.ccd.wcs
    table["ra"], table["dec"] = (wcs.to_sky(xy) if wcs else xy * np.nan).T
    if wcs and frame == "sky":
        to_sky = wcs.jacobian(xy)
        for prefix in ("", "model_"):
            shape = np.stack([stars[prefix + name] for name in ("sigma", "e1", "e2")], -1)
            on_sky = to_shape(transformed(to_covariance(shape), to_sky))
            table[f"sky_{prefix}e1"], table[f"sky_{prefix}e2"] = on_sky[:, 1:].T
    schema.add_units(table, "pixel")
    return table


def header(
    command: str,
    own: Mapping[str, object],
    run: Run,
    chips: Sequence[Chip],
    zero_point: float | None,
    stars: Table | None,
    degrees: Iterable[int | None],
) -> dict[str, object]:
    """A catalogue's header: the command's ``own`` cards, the settings, the PSF's test, the images.

    ``degrees`` are those of the CCDs' PSF polynomials, of which the lowest is given.
    """
    settings = run.settings
    cards: dict[str, object] = {
        "COMMAND": command,
        **own,
        "NFAILED": len(run.log.failures),
        "FRAME": settings.frame,
        "MAGZERO": zero_point,
        "PSF": " and ".join(sorted({chip.psf_source for chip in chips})),
        "SEPARATE": settings.separate,
        "CLEAN": settings.clean,
        "SKY": settings.sky,
        "SKYBOX": settings.sky_box if settings.sky is None else None,
        "NOISE": settings.noise_rms,
        "PSFDEG": min((degree for degree in degrees if degree is not None), default=None),
    }
    if stars is not None:
        held = stars[stars["reserved"] & np.isfinite(stars["model_sigma"])]
        cards |= {"PSFUSED": int(stars["used"].sum()), "PSFHELD": len(held)}
        residuals = {
            "PSFDS": held["sigma"] / held["model_sigma"] - 1,
            "PSFDE1": held["e1"] - held["model_e1"],
            "PSFDE2": held["e2"] - held["model_e2"],
        }
        for key, values in residuals.items() if len(held) > 1 else ():
            cards[key] = float(np.mean(values))
            cards[f"{key}E"] = float(np.std(values, ddof=1) / np.sqrt(len(held)))
    cards |= {f"IM{chip.source.index}": Path(chip.source.image).name for chip in chips}
    return {key: value for key, value in cards.items() if value is not None}
