"""What egljax raises and warns with. Imports nothing heavy."""

import importlib
import re
import shlex
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """A wrong call or an unusable file. The message names the cause, on one line."""


class InputWarning(UserWarning):
    """Something about the input was assumed, repaired or flagged."""


class BadObjectsWarning(InputWarning):
    """Some objects of a batch were flagged BadInput. A caller with many batches can pool these."""

    def __init__(self, cause: str, objects: Sequence[Any], total: int) -> None:
        super().__init__(cause, objects, total)
        self.cause, self.objects, self.total = cause, objects, total

    def __str__(self) -> str:
        listed = ", ".join(map(str, self.objects[:5])) + ", …" * (len(self.objects) > 5)
        some = f"{len(self.objects)} of {self.total} objects ({listed})"
        return f"{some} flagged BadInput for {self.cause}"


class MissingExtraError(ImportError):
    """An optional package is not installed. The message gives the install command."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        # The extra's own packages are named, since egljax may have come from a file or a git URL.
        command = [sys.executable, "-m", "pip", "install", *(_packages_of(extra) or [package])]
        raise MissingExtraError(
            f"this needs {package}, from the extra egljax[{extra}]: "
            f"run  {shlex.join(command)}  to install it"
        ) from error


def _packages_of(extra: str) -> list[str]:
    from importlib import metadata

    try:
        lines = [line.partition(";") for line in metadata.requires("egljax") or ()]
    except metadata.PackageNotFoundError:
        return []
    return [name.strip() for name, _, when in lines if re.search(f"extra == .{extra}\\b", when)]
