from egljax.survey.shear.columns import Columns as Columns  # MOVED
from egljax.survey.shear.columns import to_local_frame as to_local_frame  # MOVED
from egljax.survey.shear.columns import turn_and_shear as turn_and_shear  # MOVED
