from egljax.survey.field.run import FieldResult as FieldResult  # MOVED
