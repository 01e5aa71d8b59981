"""What one image holds: its sky and noise, its objects, and the PSF of its stars."""

from egljax.survey.extraction.extract import Extraction, extract
from egljax.survey.extraction.sky import CleanImage

__all__ = ["CleanImage", "Extraction", "extract"]
