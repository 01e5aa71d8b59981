from .field.run import FieldResult, measure_field
from .shear.run import ShearResult, measure_shear

__all__ = ["FieldResult", "ShearResult", "measure_field", "measure_shear"]
