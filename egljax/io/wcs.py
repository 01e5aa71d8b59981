"""Astrometry from a FITS header or a gwcs object: pixels to the sky and back, and the Jacobian."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from astropy import units
from astropy.coordinates import FK5, ICRS, BarycentricMeanEcliptic, BaseCoordinateFrame, SkyCoord
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame

from egljax.errors import InputWarning
from egljax.io.cards import LONGITUDES, Cards, celestial_wcs_key, has_plate_solution, is_resampled
from egljax.io.fits_file import Hdu
from egljax.io.settings import SipChoice

if TYPE_CHECKING:
    import gwcs

ARCSEC_PER_RADIAN = 180 * 3600 / np.pi

_LOOKUP_TABLES = ("WCSDVARR", "D2IMARR")
_LINEAR = re.compile(
    r"(CRVAL|CRPIX|CDELT|CUNIT|CROTA)[12]|(CD|PC)0*[12]_?0*[12]|RADESYS|RADECSYS|EQUINOX|EPOCH"
    r"|LONPOLE|LATPOLE"
)
#: The cards that an alternate WCS has, each with its letter after it.
_ALTERNATE = r"(?:CTYPE|CRVAL|CRPIX|CDELT|CUNIT)[12]|(?:CD|PC|PV)[12]_\d+|RADESYS|EQUINOX|L..POLE"
_PLATE_TERMS = re.compile(r"AMD[XY]\d+|PPO\d|PLT(RA|DEC)\w+|[XY]PIXELSZ|CNPIX[12]")
_PLATE = re.compile(rf"{_PLATE_TERMS.pattern}|PLTSCALE|EQUINOX|RADESYS|RADECSYS")
_SIP = re.compile(r"[AB]P?_(ORDER|\d+_\d+)")
_PV = re.compile(r"PV[12]_\d+")
_LOOKUP = re.compile(r"(CPDIS|CQDIS|CPERR|D2IMDIS|D2IMERR|DP|DQ|D2IM)[12](\..*)?")
_WCS_ERRORS = (ValueError, KeyError, IndexError, TypeError, MemoryError, RuntimeError)
#: A plate solution agrees with a WCS within so many pixels. Programs differ by half of one.
_SAME_AS_PLATE = 1.5
_NEWTON_STEPS = 20
_CONVERGED_PIXELS = 1e-6

#: How far, in pixels, the polynomial that stands for the file's WCS should stray, and may.
_WANTED_ERROR, _TOLERATED_ERROR = 1e-5, 1e-2


@dataclass(frozen=True)
class SkyMapping:
    """Where an image's pixels lie on the sky. Pixels count from 0, and angles are degrees.

    It keeps the header's own text: a pickled astropy WCS loses digits.
    """

    header: str
    shape: tuple[int, int]
    lookup_tables: bytes | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return SkyMapping, (self.header, self.shape, self.lookup_tables)

    @cached_property
    def _wcs(self) -> WCS:
        tables = fits.open(io.BytesIO(self.lookup_tables)) if self.lookup_tables else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            return WCS(fits.Header.fromstring(self.header), tables, naxis=2)

    @cached_property
    def _foreign_frame(self) -> BaseCoordinateFrame | None:
        """The WCS's frame; None for ICRS and FK5 at J2000, which catalogues do not tell apart."""
        if self._wcs.wcs.lngtyp == "ELON":
            return BarycentricMeanEcliptic()
        frame = wcs_to_celestial_frame(self._wcs)
        return None if any(map(frame.is_equivalent_frame, (ICRS(), FK5()))) else frame

    @property
    def projection(self) -> str:
        """The projection's name, such as TPV or TAN-SIP, and whether it has distortion tables."""
        header = fits.Header.fromstring(self.header)
        name = "a plate solution" if has_plate_solution(header) else str(header["CTYPE1"])[5:]
        return name + " with tables" * bool(self.lookup_tables)

    @property
    def pixel_scale(self) -> float:
        """Arcseconds across a pixel in the middle of the image."""
        return float(np.sqrt(abs(np.linalg.det(self._tangent[2]))))

    def to_sky(self, xy: np.ndarray) -> np.ndarray:
        """(n, 2) pixel positions as right ascension and declination."""
        if not len(xy):
            return np.empty((0, 2))
        world = self._wcs.all_pix2world(xy, 0)[:, [self._wcs.wcs.lng, self._wcs.wcs.lat]]
        if self._foreign_frame is not None:
            place = SkyCoord(*world.T, unit=units.deg, frame=self._foreign_frame).icrs
            world = np.stack([place.ra.deg, place.dec.deg], -1)
        world[:, 0] %= 360
        return world

    def jacobian(self, xy: np.ndarray, radec: np.ndarray | None = None) -> np.ndarray:
        """(n, 2, 2): arcseconds west and north per pixel, in the plane that touches ``radec``."""
        radec = self.to_sky(xy) if radec is None else radec
        columns = [
            project(self.to_sky(xy + step), radec) - project(self.to_sky(xy - step), radec)
            for step in 0.5 * np.eye(2)
        ]
        return np.stack(columns, -1)

    def to_pixel(self, radec: np.ndarray) -> np.ndarray:
        """(n, 2) sky positions as pixels; NaN for those far off the image.

        A distortion polynomial folds back beyond the image, where astropy's inverse may
        diverge or find a false root, so only points near the image are solved for.
        """
        middle, touch, linear = self._tangent
        xy = np.full(radec.shape, np.nan)
        start = middle + project(radec, touch) @ np.linalg.inv(linear).T
        near = np.flatnonzero(np.all(np.abs(start - middle) < 1.25 * middle + 64, -1))
        trial, target = start[near], radec[near]
        inverse = np.linalg.inv(self.jacobian(trial, target))
        for _ in range(_NEWTON_STEPS):
            step = np.einsum("nij,nj->ni", inverse, project(self.to_sky(trial), target))
            trial = trial - step
            done = np.all(np.abs(step) < _CONVERGED_PIXELS, -1)
            xy[near[done]] = trial[done]
            near, trial, target, inverse = near[~done], trial[~done], target[~done], inverse[~done]
            if not len(near):
                break
        return xy

    @cached_property
    def _tangent(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        middle = (np.array([self.shape[::-1]]) - 1) / 2
        return middle, self.to_sky(middle), self.jacobian(middle)[0]

    @property
    def reference(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The projection's reference pixel and its world coordinates, which its tiles share."""
        return self._wcs.wcs.crpix - 1, self._wcs.wcs.crval

    @cached_property
    def circle(self) -> tuple[np.ndarray, float]:
        """A circle that holds the image: its centre as a unit vector, and its radius as a chord."""
        height, width = self.shape
        corners = np.array([[0, 0], [width, 0], [0, height], [width, height]]) - 0.5
        center = unit_vectors(self._tangent[1])[0]
        chords = np.linalg.norm(unit_vectors(self.to_sky(corners)) - center, axis=-1)
        return center, float(chords.max())


def unit_vectors(radec: np.ndarray) -> np.ndarray:
    """(n, 3) directions of sky positions."""
    ra, dec = np.radians(radec).T
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], -1)


def project(radec: np.ndarray, touch: np.ndarray) -> np.ndarray:
    """Arcseconds west and north in the plane that touches the sky at ``touch``; NaN behind it."""
    (ra, dec), (ra0, dec0) = np.radians(radec).T, np.radians(touch).T
    along = np.cos(dec) * np.cos(ra - ra0)
    depth = np.sin(dec0) * np.sin(dec) + np.cos(dec0) * along
    west = -np.cos(dec) * np.sin(ra - ra0)
    north = np.cos(dec0) * np.sin(dec) - np.sin(dec0) * along
    scale = ARCSEC_PER_RADIAN / np.where(depth > 0, depth, np.nan)
    return np.stack([west * scale, north * scale], -1)


def read_wcs(
    header: fits.Header,
    shape: tuple[int, int],
    name: str,
    hdus: Sequence[Hdu] = (),
    sip: SipChoice | None = None,
) -> SkyMapping | None:
    """The header's celestial WCS, if it has one. What cannot be applied is named in a warning.

    ``hdus`` are those of the file, among which HST keeps its distortion tables. ``sip`` says what
    to do with SIP terms; by default they are applied, unless they were left over by drizzling.
    """
    if not has_plate_solution(header):
        return _standard_wcs(header, shape, name, hdus, sip)
    plate = _usable(fits.Header([c for c in header.cards if _PLATE.fullmatch(c.keyword)]), shape)
    standard = _standard_wcs(header, shape, name, hdus, sip)
    if plate is None:
        _warn(name, "the plate solution is incomplete, so it is not used")
    elif standard is None:
        return plate
    else:
        # Archives add a linear approximation. Tools that cut or resample update only that.
        middle, touch, _ = standard._tangent
        if np.abs(plate.to_pixel(touch) - middle).max() < _SAME_AS_PLATE:
            return plate
    return standard


def _standard_wcs(
    header: fits.Header,
    shape: tuple[int, int],
    name: str,
    hdus: Sequence[Hdu],
    sip: SipChoice | None,
) -> SkyMapping | None:
    if (letter := celestial_wcs_key(header)) is None:
        return None
    header = _as_primary(header, letter) if letter else header
    types = [str(header.get(f"CTYPE{axis}", "")).strip().upper() for axis in (1, 2)]
    if not any(re.match(r"CD[12]_[12]|CDELT[12]|PC0*[12]", key) for key in header):
        _warn(name, "the WCS has no pixel scale (CD, PC or CDELT), so it is not used")
        return None
    header, tables = header.copy(), _lookup_tables(hdus)
    _remove(header, _PLATE_TERMS)
    drizzled = is_resampled(Cards(header, *(hdu.header for hdu in hdus[:1])))
    if sip == "ignore":
        _remove(header, _SIP)
        types = [kind.removesuffix("-SIP") for kind in types]
    elif sip == "apply" and "A_ORDER" in header:
        types = [f"{kind[:5]}TAN-SIP" if kind[5:] in ("TAN", "TPV") else kind for kind in types]
    types = _settle_distortion(header, types, name, drizzled=drizzled)
    header["CTYPE1"], header["CTYPE2"] = types
    if tables is None and _remove(header, re.compile(r"D2IM.*")):
        _warn(name, "the D2IM distortion is not applied: its table is missing")
    if mapping := _usable(header, shape, tables):
        return mapping

    lookups = sorted({str(header[key]) for key in header if re.fullmatch(r"C[PQ]DIS[12]", key)})
    if _remove(header, _LOOKUP) and (mapping := _usable(header, shape)):
        _warn(name, f"the {' and '.join(lookups) or 'D2IM'} distortion cannot be applied")
        return mapping
    linear = fits.Header([card for card in header.cards if _LINEAR.fullmatch(card.keyword)])
    linear["CTYPE1"], linear["CTYPE2"] = (f"{kind[:4]}-TAN" for kind in types)
    mapping = _usable(linear, shape)
    outcome = "a plain tangent plane is used" if mapping else "the image is taken to have no WCS"
    _warn(name, f"the WCS's {types[0][5:]} projection or distortion cannot be applied: {outcome}")
    return mapping


def _as_primary(header: fits.Header, letter: str) -> fits.Header:
    """The header, with the alternate WCS of this letter in place of its first."""
    alternate = re.compile(f"({_ALTERNATE}){letter}")
    found = {match[1]: header[key] for key in header if (match := alternate.fullmatch(key))}
    _remove(header := header.copy(), re.compile(f"({_ALTERNATE})[A-Z]?|CROTA[12]"))
    header.update(found)
    return header


def _settle_distortion(
    header: fits.Header, types: list[str], name: str, *, drizzled: bool
) -> list[str]:
    """Make CTYPE and the distortion cards agree, and return the new CTYPE."""
    projection, suffix = types[0][5:8], types[0][9:]
    has_sip = "A_ORDER" in header and "B_ORDER" in header
    # A true TAN has no PV cards on its latitude axis: these are SCAMP's, from before TPV was named.
    latitude = 2 if types[0].startswith(LONGITUDES) else 1
    has_pv = any(key.startswith(f"PV{latitude}_") for key in header)
    if suffix == "SIP" and has_sip:
        if projection == "TAN" and has_pv:
            _remove(header, _PV)
        return types
    if suffix:
        _warn(name, f"the {suffix} distortion cannot be applied: it is unknown or has no terms")
    if projection == "TPV" or (projection == "TAN" and has_pv):
        _remove(header, _SIP)
        return [f"{kind[:5]}TPV" for kind in types]
    if has_sip and not drizzled:
        _warn(name, "the SIP distortion is applied, although CTYPE does not end in -SIP: see --sip")
        return [f"{kind[:8]}-SIP" for kind in types]
    if _remove(header, _SIP):
        why = "the image is drizzled (see --sip)" if has_sip else "it is incomplete"
        _warn(name, f"the SIP distortion is not applied: {why}")
    return [kind[:8] for kind in types]


def _usable(
    header: fits.Header, shape: tuple[int, int], tables: bytes | None = None
) -> SkyMapping | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AstropyWarning)
            mapping = SkyMapping(header.tostring(), shape, tables)
        linear = mapping._tangent[2]
        return mapping if np.isfinite(linear).all() and np.linalg.det(linear) else None
    except (*_WCS_ERRORS, fits.VerifyError):
        return None


def _lookup_tables(hdus: Sequence[Hdu]) -> bytes | None:
    tables = [hdu.copy() for hdu in hdus if hdu.name in _LOOKUP_TABLES]
    if not tables:
        return None
    packed = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(packed, output_verify="ignore")
    return packed.getvalue()


def _remove(header: fits.Header, pattern: re.Pattern[str]) -> bool:
    places = [place for place, key in enumerate(header) if pattern.fullmatch(key)]
    for place in reversed(places):
        del header[place]
    return bool(places)


def _warn(name: str, message: str) -> None:
    warnings.warn(f"{name}: {message}", InputWarning, stacklevel=3)


def fitted_mapping(wcs: "gwcs.WCS", shape: tuple[int, ...], name: str) -> SkyMapping | None:
    """A TAN-SIP fit to JWST's or Roman's gwcs, which is quick to evaluate and to send."""
    box = tuple((-0.5, side - 0.5) for side in shape[::-1])
    wcs.bounding_box = None
    with warnings.catch_warnings(action="ignore"):
        header = wcs.to_fits_sip(box, max_pix_error=_WANTED_ERROR, max_inv_pix_error=None)
    if (error := header.get("SIPMXERR", 0)) > _TOLERATED_ERROR:
        _warn(name, f"its WCS is followed only to {error:.2g} pixels")
    return read_wcs(header, (shape[0], shape[1]), name)
