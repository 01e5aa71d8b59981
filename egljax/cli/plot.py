"""``egljax plot``: pictures of a catalogue, of one fit, or of the basis."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from egljax.cli.fit import StampOptions
from egljax.cli.options import FitOptions, ReadOptions
from egljax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from egljax.data.observations import Observations

_OF_CATALOGS = {
    "catalog": "catalog",
    "whiskers": "whiskers",
    "sizes": "size_magnitude",
    "flags": "flag_counts",
    "leakage": "psf_leakage",
    "stars": "psf_residuals",
    "mass": "mass_map",
}
Kind = Literal[
    "catalog", "whiskers", "sizes", "flags", "leakage", "stars", "mass", "fit", "path", "basis"
]


def plot(
    file: str | None = None,
    /,
    *,
    output: Annotated[Path, Parameter(name=["--output", "-o"])],
    show: Kind | None = None,
    id: str | None = None,
    overwrite: bool = False,
    data: StampOptions = StampOptions(),
    reading: ReadOptions = ReadOptions(),
    settings: FitOptions = FitOptions(),
) -> None:
    """Draw a catalogue, the fit of one stamp, or the basis functions.

    Parameters
    ----------
    file
        A catalogue that egljax wrote, or stamps as `egljax fit` takes them.
    output
        The picture to write: .png, .pdf or .svg; or .html, for a catalogue's report.
    show
        What to draw. Without it: `catalog` for a catalogue, and `fit` for stamps.
        `mass` is the E- and B-mode maps, `path` the fit's Newton path, and `basis` needs no file.
    id
        Which stamp to fit: the id that it has in the catalogue. Without it: the first.
    overwrite
        Replace the output if it exists.
    """
    from egljax import plot as pictures
    from egljax.io.outputs import check_writable
    from egljax.plot.canvas import check_suffix

    check_writable(output, overwrite=overwrite, inputs=data.paths(file) if file else ())
    if (file is None) != (show == "basis"):
        raise InputError("give a catalogue or a file of stamps, or else --show basis")
    of_stamps = file is not None and (show in ("fit", "path") if show else _holds_pixels(file))
    if id is not None and not of_stamps:
        raise InputError("--id picks one fit to draw, so give the stamps, not the catalogue")
    if output.suffix.lower() in (".html", ".htm") and file and not (of_stamps or show):
        pictures.report(file, output, title=Path(file).name, overwrite=overwrite)
    else:
        check_suffix(output)
        figure: Figure
        if file is None:
            figure = pictures.basis(settings.order)
        elif of_stamps:
            draw = pictures.newton_path if show == "path" else pictures.fit
            figure = draw(_one_object(file, id, data, reading, settings), **settings.keywords())
        else:
            figure = getattr(pictures, _OF_CATALOGS[show or "catalog"])(file)
        pictures.save(figure, output, overwrite=overwrite)
    print(f"Wrote {output}")


def _holds_pixels(file: str) -> bool:
    from egljax.io.fits_file import image_hdus, is_fits, open_fits, select_hdu, split_hdu

    path, key = split_hdu(file)
    if path.is_dir() or not is_fits(path):
        return False
    with open_fits(path) as hdus:
        return bool(image_hdus(hdus if key is None else [select_hdu(hdus, key, path)]))


def _one_object(
    file: str, wanted: str | None, options: StampOptions, reading: ReadOptions, settings: FitOptions
) -> "Observations":
    """One object's data, prepared as ``egljax fit`` prepares it."""
    import numpy as np

    from egljax.batch import enable_compilation_cache
    from egljax.io.stamps.measuring import Preparation

    enable_compilation_cache()
    with options.open(options.images([file], reading), reading, settings) as source:
        ids = source.ids.astype(str)
        rows = np.flatnonzero(ids == (ids[0] if wanted is None else wanted))
        if not rows.size:
            raise InputError(f"{file} has no id {wanted}: they run from {ids[0]} to {ids[-1]}")
        preparation = Preparation(options, reading)
        data = preparation.observations(source.read(rows[0], rows[0] + 1))
    preparation.warn()
    return data
