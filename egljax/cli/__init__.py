"""The ``egljax`` command. Each subcommand is a module, imported only when it is run."""

import os
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

from cyclopts import App, CycloptsError, Parameter, UnusedCliTokensError

from egljax._version import __version__
from egljax.backend import notice
from egljax.cli.process import (
    end_soon_after_interrupt,
    end_without_collecting,
    reuse_large_arrays,
    transliterate_output,
)
from egljax.errors import InputError, InputWarning, MissingExtraError

#: Command NAME is the function NAME in the module egljax.cli.NAME.
COMMANDS = {
    "fit": "Measure the shapes of galaxies in FITS stamps or a MEDS file.",
    "plot": "Draw a catalogue, the fit of one stamp, or the basis functions.",
    "field": "Measure the shapes of the objects in whole images, for lensing.",
    "shear": "Measure the shear in coadds, with detection and blending calibrated.",
    "check": "Run the null tests on a lensing catalogue.",
    "inspect": "Say how each plane, mask bit, unit and PSF of a file will be read.",
    "demo": "Simulate a few thousand galaxies, fit them, and compare with the truth.",
    "reproduce": "Rerun the experiments of the paper, and check its claims.",
    "compile": "Fill the cache of compiled code, ahead of a run.",
    "bench": "Time egljax beside other fitters, or check its calibration.",
}

_FAILED, _BAD_USAGE, _INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. What a user can mend is told in one line."""
    told = threading.Event()
    transliterate_output()
    if arguments is None:
        end_soon_after_interrupt(_INTERRUPTED, told)
        end_without_collecting()
        if sys.argv[1:2] == ["field"]:
            reuse_large_arrays()
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    try:
        with warnings.catch_warnings(), notice.shown(not {"-q", "--quiet"} & set(arguments)):
            warnings.simplefilter("default", InputWarning)
            warnings.showwarning = _show_warning
            status = _application()(arguments, exit_on_error=False, print_error=False)
    except CycloptsError as error:
        command = f"{arguments[0]} " if arguments and arguments[0] in COMMANDS else ""
        cause = str(error)
        if isinstance(error, UnusedCliTokensError):
            cause = f"Too many arguments: {' '.join(error.unused_tokens or ())}."
        _tell("error", f"{cause} See `egljax {command}--help`.")
        return _BAD_USAGE
    except (InputError, MissingExtraError) as error:
        _tell("error", error)
        return _FAILED
    except MemoryError:
        _tell("error", "the input is too large for the memory that is free")
        return _FAILED
    except BrokenPipeError:
        # The reader (`head`, say) has gone; keep Python from complaining again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except OSError as error:
        _tell("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return _FAILED
    except KeyboardInterrupt:
        told.set()
        _tell("error", "interrupted")
        return _INTERRUPTED
    return status or 0


def _application() -> App:
    app = App(
        name="egljax",
        help="Galaxy shapes for weak lensing, by the Elliptical Gauss-Laguerre method.",
        version=__version__,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
        suppress_keyboard_interrupt=False,
    )
    for name, summary in COMMANDS.items():
        app.command(f"egljax.cli.{name}:{name}", name=name, help=summary)
    return app


def _tell(kind: str, message: object) -> None:
    print(f"egljax: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def _show_warning(message: Warning | str, *_where: Any, **_output: Any) -> None:
    _tell("warning", message)
