"""From a survey's images to a catalogue of shapes."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from egljax.survey.field.api import measure_field
    from egljax.survey.field.passes import FieldResult
    from egljax.survey.shear.api import measure_shear
    from egljax.survey.shear.run import ShearResult

__all__ = ["FieldResult", "ShearResult", "measure_field", "measure_shear"]

# Loaded on first use, so that no command waits for another's estimator.
_HOMES = {
    "FieldResult": "field.passes",
    "measure_field": "field.api",
    "ShearResult": "shear.run",
    "measure_shear": "shear.api",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
