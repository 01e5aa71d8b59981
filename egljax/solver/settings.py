from egljax.data.settings import FitSettings as FitSettings  # MOVED
