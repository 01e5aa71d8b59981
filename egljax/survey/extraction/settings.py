from egljax.survey.settings import SurveySettings as ExtractionSettings  # noqa  # MOVED
