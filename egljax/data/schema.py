"""Every column that egljax writes: its name, type, unit and meaning. It imports nothing heavy.

A result's table holds the columns of its group that name a ``source``, in this order. The tables
of columns in the manual are written from here, by scripts/write_tables.py.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from egljax._version import __version__

if TYPE_CHECKING:
    from astropy.table import Table

#: Raised when a column or header key changes its meaning or goes away.
FORMAT_VERSION = 1

#: Units that depend on the run: arcseconds or pixels, by the frame; and those of the image.
SIZE, FLUX = "size", "flux"


class Column(NamedTuple):
    """A column of a catalogue. A name with ``{band}`` in it stands for one for each band."""

    name: str
    kind: type
    unit: str | None
    meaning: str
    #: The result's attribute and the indices into it, such as "response 0 1".
    source: str | None = None


# fmt: off
PLACE = (
    Column("id", int, None, "The input's id; for stamps, their number in the file, from 0"),
    Column("x", float, "pix", "Centroid, from 0", "centroid 0"),
    Column("y", float, "pix", "Centroid, from 0", "centroid 1"),
    Column("ra", float, "deg", "Centroid, where there is a WCS"),
    Column("dec", float, "deg", "Centroid, where there is a WCS"),
)
FIT = (
    Column("e1", float, None, "Distortion, of size (a²−b²)/(a²+b²)", "e 0"),
    Column("e2", float, None, "Distortion, of size (a²−b²)/(a²+b²)", "e 1"),
    Column("e1_err", float, None, "Its error, from noise and masked pixels", "e_err 0"),
    Column("e2_err", float, None, "Its error, from noise and masked pixels", "e_err 1"),
    Column("g1", float, None, "The same shape, of size (a−b)/(a+b)", "g 0"),
    Column("g2", float, None, "The same shape, of size (a−b)/(a+b)", "g 1"),
    Column("sigma", float, SIZE, "Size of the basis", "sigma"),
    Column("flux", float, FLUX, "Flux of the model, and its error", "flux"),
    Column("flux_err", float, FLUX, "Flux of the model, and its error", "flux_err"),
    Column("nu", float, None, "The paper's significance: the S/N of the deconvolved flux", "nu"),
    Column("snr", float, None, "Matched-filter S/N of the image as observed", "snr"),
    Column("order", int, None, "The order that was used", "order"),
    Column("flags", int, None, "The bits of `egljax.Flag`", "flags"),
    Column("ok", bool, None, "Whether the shape is valid", "ok"),
    Column("chi2", float, None, "χ² within the mask, and its degrees of freedom", "chi2"),
    Column("dof", float, None, "χ² within the mask, and its degrees of freedom", "dof"),
    Column("observed_sigma", float, SIZE, "Size before deconvolution", "observed_sigma"),
    Column("psf_sigma", float, SIZE, "Size of the PSF", "psf_sigma"),
    Column("psf_e1", float, None, "Distortion of the PSF", "psf_e 0"),
    Column("psf_e2", float, None, "Distortion of the PSF", "psf_e 1"),
    Column("band_flux_{band}", float, FLUX, "Each band's flux, and its error", "band_flux"),
    Column("band_flux_{band}_err", float, FLUX, "Each band's flux, and its error", "band_flux_err"),
)
_SHAPE = "Shape in the window: near the distortion for a bright galaxy, but not `fit`'s"
_RESPONSE = "R_ij = ∂(weight × e_i)/∂g_j / weight. Only its means are of use."
_BY_SHEAR = "Derivatives by g₁ and g₂, which correct cuts"
_BAND_FLUX = "Each band's PSF-matched flux, and its error"
CALIBRATION = (
    Column("cal_e1", float, None, _SHAPE, "e 0"),
    Column("cal_e2", float, None, _SHAPE, "e 1"),
    Column("cal_weight", float, None, "Near 1 for a bright galaxy; 0 where not `cal_ok`", "weight"),
    Column("cal_r11", float, None, _RESPONSE, "response 0 0"),
    Column("cal_r12", float, None, _RESPONSE, "response 0 1"),
    Column("cal_r21", float, None, _RESPONSE, "response 1 0"),
    Column("cal_r22", float, None, _RESPONSE, "response 1 1"),
    Column("cal_snr", float, None, "Flux in the window over its error: a little under `snr`", "snr"),  # noqa: E501
    Column("cal_size", float, None, "σ²(galaxy) / σ²(PSF). Stars scatter about 0.", "size"),
    Column("cal_flux", float, FLUX, "Flux of a Gaussian of this size", "flux"),
    Column("cal_snr_dg1", float, None, _BY_SHEAR, "snr_dg 0"),
    Column("cal_snr_dg2", float, None, _BY_SHEAR, "snr_dg 1"),
    Column("cal_size_dg1", float, None, _BY_SHEAR, "size_dg 0"),
    Column("cal_size_dg2", float, None, _BY_SHEAR, "size_dg 1"),
    Column("cal_flux_dg1", float, FLUX, _BY_SHEAR, "flux_dg 0"),
    Column("cal_flux_dg2", float, FLUX, _BY_SHEAR, "flux_dg 1"),
    Column("cal_flags", int, None, "`Uncalibrated` is set on each row that is not ok", "flags"),
    Column("cal_ok", bool, None, "Whether it has a shape and a response; if not, they are NaN", "ok"),  # noqa: E501
    Column("cal_band_flux_{band}", float, FLUX, _BAND_FLUX, "band_flux"),
    Column("cal_band_flux_{band}_err", float, FLUX, _BAND_FLUX, "band_flux_err"),
    Column("cal_band_flux_{band}_dg1", float, FLUX, _BY_SHEAR, "band_flux_dg 0"),
    Column("cal_band_flux_{band}_dg2", float, FLUX, _BY_SHEAR, "band_flux_dg 1"),
)

#: What ``calibrate_image`` adds.
IMAGE = (
    Column("masked_fraction", float, None, "Share of the window that is masked", "masked_fraction"),
    Column("edge_distance", float, "pix", "Distance to the image's nearest edge", "edge_distance"),
)

#: What ``egljax field`` adds.
FIELD = (
    Column("image", int, None, "The file that `x` and `y` refer to, by its place, from 0"),
    Column("hdu", int, None, "Its HDU"),
    Column("exposures", int, None, "How many were fitted"),
    Column("star", bool, None, "The object was taken for a PSF star"),
    Column("weight", float, None, "1 if `ok`, not a `star`, and over 1.1 times the PSF's size"),
)

#: What ``egljax shear`` adds.
SHEAR = (
    Column("tile", int, None, "The tile that `x` and `y` refer to"),
    Column("cal_mag", float, "mag", "asinh magnitude of `cal_flux`, given a zero point"),
    Column("cal_mag_dg1", float, "mag", _BY_SHEAR),
    Column("cal_mag_dg2", float, "mag", _BY_SHEAR),
    Column("cal_mag_{band}", float, "mag", "Each band's asinh magnitude"),
    Column("cal_mag_{band}_dg1", float, "mag", _BY_SHEAR),
    Column("cal_mag_{band}_dg2", float, "mag", _BY_SHEAR),
    Column("psf_m4_1", float, None, "The PSF's fourth moments of spin 2"),
    Column("psf_m4_2", float, None, "The PSF's fourth moments of spin 2"),
    Column("psf_kurtosis", float, None, "The PSF's radial fourth moment; 2 for a Gaussian"),
)

#: What a table of PSF stars has of its own.
STARS = (
    Column("model_sigma", float, SIZE, "Size of the PSF model at the star"),
    Column("model_e1", float, None, "Distortion of the model"),
    Column("model_e2", float, None, "Distortion of the model"),
    Column("sky_e1", float, None, "The star's distortion on the sky, in the sky frame"),
    Column("sky_e2", float, None, "The star's distortion on the sky, in the sky frame"),
    Column("sky_model_e1", float, None, "The same of the model"),
    Column("sky_model_e2", float, None, "The same of the model"),
    Column("reserved", bool, None, "The star was held back, to test the model"),
    Column("used", bool, None, "The model was fitted to the star"),
)
# fmt: on

#: The groups of columns, by their headings in the manual.
GROUPS = {
    "Every catalogue": PLACE,
    "`fit`": FIT,
    "`calibrate`": CALIBRATION,
    "`calibrate_image` adds": IMAGE,
    "`egljax field` adds": FIELD,
    "`egljax shear` adds": SHEAR,
    "PSF stars": STARS,
}
_ALL = [column for group in GROUPS.values() for column in group]


def find(name: str) -> Column | None:
    """The column of this name, or else the longest pattern that it fits."""
    fitting = (c for c in _ALL if re.fullmatch(c.name.replace("{band}", ".+"), name))
    return max(fitting, key=lambda c: (c.name == name, len(c.name)), default=None)


def names() -> list[str]:
    """The name of every column."""
    return [column.name for column in _ALL]


def columns_of(rows: object, group: Iterable[Column]) -> dict[str, np.ndarray]:
    """The id, the position and a group's columns, from a result with an axis of objects."""
    columns: dict[str, np.ndarray] = {}
    for column in (*PLACE, *group):
        attribute, *indices = (column.source or "-").split()
        if (values := getattr(rows, attribute, None)) is None:
            continue
        values = np.asarray(values)
        for index in reversed(indices):
            values = values[..., int(index)]
        if "{band}" in column.name:
            columns |= {column.name.format(band=k): one for k, one in enumerate(values.T)}
        else:
            columns[column.name] = values
    return {"id": np.arange(len(columns["x"]))} | columns


def new_table(columns: Mapping[str, ArrayLike], bands: Sequence[str] = ()) -> "Table":
    """A catalogue, with its versions and the names of its bands in the header."""
    from astropy.table import Table

    meta = {"EGLJAX": __version__, "EGLFMT": FORMAT_VERSION}
    return Table(dict(columns), meta=meta | {f"BAND{k}": name for k, name in enumerate(bands)})


def add_units(table: "Table", frame: str, flux_unit: str | None = None) -> None:
    """Give each known column its unit. ``frame`` is "sky" or "pixel"."""
    from astropy.units import UnrecognizedUnit

    # Few headers spell their unit as astropy does, so it is kept as it is written.
    written = flux_unit.strip() if isinstance(flux_unit, str) else ""
    flux = UnrecognizedUnit(written) if written else None
    units = {SIZE: "arcsec" if frame == "sky" else "pix", FLUX: flux}
    for name in table.colnames:
        if (column := find(name)) and column.unit:
            table[name].unit = units.get(column.unit, column.unit)
