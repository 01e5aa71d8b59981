from egljax.survey.settings import ShearSettings as ShearSettings  # MOVED
