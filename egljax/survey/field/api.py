from egljax.survey.field.run import measure_field as measure_field  # MOVED
