"""Files of stamps. A format is one module, with one function that ``FORMATS`` names."""

from collections.abc import Callable, Sequence

from egljax.data.limits import check_size
from egljax.data.settings import StampSettings
from egljax.io.companions import ImageFiles
from egljax.io.fits_file import OpenFiles
from egljax.io.settings import ReadSettings
from egljax.io.stamps.meds import open_meds
from egljax.io.stamps.source import JoinedBands, StampSource
from egljax.io.stamps.stamp_set import open_stamp_sets

#: They are tried in order. Each gives a source for each band of a file, or none if the file is
#: of another format.
FORMATS: list[
    Callable[[OpenFiles, ImageFiles, ReadSettings, StampSettings], Sequence[StampSource]]
] = [
    open_meds,
    open_stamp_sets,
]


def open_stamps(
    files: OpenFiles,
    images: Sequence[ImageFiles],
    reading: ReadSettings,
    settings: StampSettings | None = None,
) -> StampSource:
    """The objects of one file, or of one file for each band. They last as long as ``files``."""
    sources: list[StampSource] = []
    for image in images:
        tried = (opened(files, image, reading, settings or StampSettings()) for opened in FORMATS)
        sources += next(filter(None, tried))
    source = sources[0] if len(sources) == 1 else JoinedBands(sources)
    check_size(f"the largest stamp of {images[0].image}", *source.largest())
    return source
