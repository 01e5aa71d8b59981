"""The options that the commands share, and the writing of what the output options ask for."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, get_type_hints

from cyclopts import Group, Parameter, Token, validators

from egljax.data.settings import CalibrationSettings, FitSettings
from egljax.io.settings import ReadSettings

if TYPE_CHECKING:
    from astropy.table import Table

Options = TypeVar("Options", bound=type)


def finite(_type: object, value: float | None) -> None:
    """A validator that refuses NaN and infinity."""
    if value is not None and not math.isfinite(value):
        raise ValueError("It must be a finite number.")


def positive(_type: object, value: float | None) -> None:
    """A validator that takes only finite numbers above zero."""
    if value is not None and not 0 < value < math.inf:
        raise ValueError("It must be a number above zero.")


def _whole(_type: object, tokens: Sequence[Token]) -> int:
    # The parser's own converter would round 2.5.
    try:
        return int(tokens[0].value)
    except ValueError:
        raise ValueError("It must be a whole number.") from None


_WHOLE = Parameter(converter=_whole)
Finite = Annotated[float | None, Parameter(validator=finite)]
Positive = Annotated[float | None, Parameter(validator=positive)]

_HEADER_KEYS = {
    "order": "ORDER",
    "psf_order": "PSFORDER",
    "engine": "ENGINE",
    "dtype": "DTYPE",
    "f_psf": "F_PSF",
    "mask_sigma": "MASKSIG",
    "fallback": "FALLBACK",
    "optimal_test": "OPTIMAL",
    "blur": "BLUR",
    "max_iterations": "MAXITER",
    "max_mask_pixels": "MAXMASK",
}


def annotate(**parameters: Parameter) -> Callable[[Options], Options]:
    """Tell the parser more of fields that a dataclass of options inherits from its settings."""

    def decorate(options: Options) -> Options:
        types = get_type_hints(options)
        added = {name: Annotated[types[name], each] for name, each in parameters.items()}
        options.__annotations__ = options.__annotations__ | added
        return options

    return decorate


@Parameter(name="*", group=Group("The fit", sort_key=2))
@dataclass(frozen=True, kw_only=True)
@annotate(
    order=_WHOLE,
    psf_order=_WHOLE,
    fallback=Parameter(negative="--no-fallback"),
    dtype=Parameter(parse=False),
)
class FitOptions(FitSettings):
    """``FitSettings`` as options of a command."""

    float64: bool = False
    """Compute in double precision."""

    def keywords(self) -> dict[str, Any]:
        """These settings as keywords of ``egljax.fit``."""
        given = {name: value for name, value in asdict(self).items() if value is not None}
        given["dtype"] = "float64" if given.pop("float64") else "float32"
        return given

    def settings(self) -> FitSettings:
        """The plain settings, which workers can unpickle without the parser."""
        return FitSettings(**self.keywords())

    def meta(self) -> dict[str, object]:
        """These settings under the keys that they have in a catalogue's header."""
        return {_HEADER_KEYS[name]: value for name, value in self.keywords().items()}


@Parameter(name="*", group=Group("Calibration", sort_key=2.5))
@dataclass(frozen=True, kw_only=True)
@annotate(seed=Parameter(validator=validators.Number(gte=0, lt=2**32)))
class CalibrationOptions(CalibrationSettings):
    """Whether to run ``egljax.calibrate`` as well, and ``CalibrationSettings`` as options."""

    calibrate: bool = False
    """Measure each shape's response to shear too, and print the calibrated mean shear."""

    def settings(self) -> CalibrationSettings | None:
        """The plain settings; or None without --calibrate."""
        return CalibrationSettings(self.window, self.seed) if self.calibrate else None

    def meta(self) -> dict[str, object]:
        """These settings under the keys that they have in a catalogue's header."""
        return {"SEED": self.seed, "WINDOW": self.window} if self.calibrate else {}


@Parameter(name="*", group=Group("Output", sort_key=3))
@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    """The options that say where the results go."""

    output: Annotated[Path, Parameter(name=["--output", "-o"])]
    """The catalogue to write: .fits, .ecsv, .csv or .parquet."""
    report: Path | None = None
    """Also write plots of the catalogue on one self-contained HTML page."""
    overwrite: bool = False
    """Replace output files that exist."""
    quiet: Annotated[bool, Parameter(name=["--quiet", "-q"])] = False
    """Print only warnings and errors."""

    def check(self, inputs: Iterable[Path] = ()) -> None:
        """Refuse now, before any fitting, what could not be written at the end."""
        from egljax.errors import InputError, import_extra
        from egljax.io.outputs import check_writable
        from egljax.io.tables.catalog_writer import check_catalog_path

        inputs = list(inputs)
        check_catalog_path(self.output, overwrite=self.overwrite, inputs=inputs)
        if self.report is not None:
            if self.report.suffix.lower() not in (".html", ".htm"):
                raise InputError(f"{self.report}: the report's name must end in .html")
            check_writable(self.report, overwrite=self.overwrite, inputs=inputs)
            import_extra("matplotlib", "plot")


def _mask_bits(_type: object, tokens: Sequence[Token]) -> int | str:
    text = tokens[0].value
    return int(text) if text.removeprefix("-").isdecimal() else text


@Parameter(name="*", group=Group("In place of what `egljax inspect` shows", sort_key=1.5))
@dataclass(frozen=True, kw_only=True)
@annotate(
    plane=Parameter(show_default=False),
    mask_bits=Parameter(converter=_mask_bits),
    band=Parameter(consume_multiple=True, show_default=False),
    zero_point=Parameter(consume_multiple=True, show_default=False),
    saturation=Parameter(validator=positive),
    electrons_per_count=Parameter(validator=positive),
    psf_oversampling=Parameter(validator=positive),
    psf_sky=Parameter(validator=finite),
)
class ReadOptions(ReadSettings):
    """``ReadSettings`` as options of a command."""

    def settings(self) -> ReadSettings:
        """The plain settings, which workers can unpickle without the parser."""
        return ReadSettings(**vars(self))


def finish(table: "Table", output: OutputOptions, psf_stars: "Table | None" = None) -> None:
    """Write a catalogue and, if asked, its report, and count its flags."""
    from egljax.cli.show import print_flag_summary
    from egljax.io.tables.catalog_writer import write_catalog

    table.meta = {key: value for key, value in table.meta.items() if value is not None}
    write_catalog(table, output.output, overwrite=output.overwrite)
    written = f"{output.output}"
    if output.report is not None:
        from egljax.plot import report

        title = output.output.name
        report(table, output.report, psf_stars=psf_stars, title=title, overwrite=output.overwrite)
        written += f" and {output.report}"
    if not output.quiet:
        print(f"Wrote {written}")
        print_flag_summary(table["flags"])
        if "cal_ok" in table.colnames:
            from egljax.lensing.mean_shear import shear_in_words

            print(shear_in_words(table))
