from .field.api import measure_field
from .field.passes import FieldResult
from .shear.api import measure_shear
from .shear.run import ShearResult

__all__ = ["FieldResult", "ShearResult", "measure_field", "measure_shear"]
