"""The former call, until ``survey`` has switched to ``egljax.io.images.list_ccds``."""

from egljax.io import images
from egljax.io.ccd import Ccd
from egljax.io.companions import ImageFiles
from egljax.io.settings import ReadSettings, WeightType


def list_ccds(
    image: str, *, weight_type: WeightType | None = None, **planes: str | None
) -> list[Ccd]:
    """Describe each CCD of ``image``."""
    return images.list_ccds(
        ImageFiles(0, str(image), **planes), ReadSettings(weight_type=weight_type)
    )  # type: ignore[arg-type]
