"""From a survey's images to a catalogue of shapes."""

from egljax.survey.field import measure_field
from egljax.survey.run import FieldResult

__all__ = ["FieldResult", "measure_field"]
