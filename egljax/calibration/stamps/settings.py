from egljax.data.settings import CalibrationSettings as CalibrationSettings  # MOVED
