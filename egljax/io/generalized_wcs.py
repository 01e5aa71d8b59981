"""The chains of transforms, made with ``gwcs``, that JWST and Roman keep in ASDF."""

import warnings
from typing import TYPE_CHECKING

from egljax.errors import InputWarning
from egljax.io.wcs import SkyMapping, read_wcs

if TYPE_CHECKING:
    import gwcs

#: How far, in pixels, the polynomial that stands for the file's WCS should stray, and may.
_WANTED_ERROR, _TOLERATED_ERROR = 1e-5, 1e-2


def fitted_mapping(wcs: "gwcs.WCS", shape: tuple[int, ...], name: str) -> SkyMapping | None:
    """A tangent plane with SIP terms fitted to it, which is quick to evaluate and to send."""
    box = tuple((-0.5, side - 0.5) for side in shape[::-1])
    wcs.bounding_box = None
    with warnings.catch_warnings(action="ignore"):
        header = wcs.to_fits_sip(box, max_pix_error=_WANTED_ERROR, max_inv_pix_error=None)
    if (error := header.get("SIPMXERR", 0)) > _TOLERATED_ERROR:
        message = f"{name}: its WCS is followed only to {error:.2g} pixels"
        warnings.warn(message, InputWarning, stacklevel=2)
    return read_wcs(header, (shape[0], shape[1]), name)
