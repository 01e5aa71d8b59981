"""What egljax raises and warns with. Imports nothing heavy."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A wrong call or an unusable file. The message names the cause, on one line."""


class InputWarning(UserWarning):
    """Something about the input was assumed, repaired or flagged."""


class MissingExtraError(ImportError):
    """An optional package is not installed. The message gives the install command."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"this needs {module.partition('.')[0]}, which is not installed: "
            f'run  pip install ".[{extra}]"  in your clone of egljax'
        ) from error
