from egljax.survey.shear.columns import by_band as by_band  # MOVED
from egljax.survey.shear.columns import magnitudes as magnitudes  # MOVED
