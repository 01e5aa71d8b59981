"""What one image holds: its sky and noise, its objects, and the PSF of its stars."""

from egljax.survey.extraction.extract import Extraction, extract
from egljax.survey.extraction.sky import CleanImage
from egljax.survey.settings import SurveySettings as ExtractionSettings  # noqa  # MOVED

__all__ = ["CleanImage", "Extraction", "extract"]
