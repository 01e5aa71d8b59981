from egljax.survey.shear.run import measure_shear as measure_shear  # MOVED
