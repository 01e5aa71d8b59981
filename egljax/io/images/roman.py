"""Roman's calibrated exposures and mosaics, in ASDF. The layout is that of the ``rad`` schemas."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from egljax.errors import InputError, MissingExtraError, import_extra
from egljax.io import cards
from egljax.io.ccd import Ccd, Plane
from egljax.io.fits_file import HduKey, OpenFiles, is_asdf
from egljax.io.mask_bits import ROMAN
from egljax.io.settings import ReadSettings
from egljax.io.wcs import fitted_mapping


@dataclass(frozen=True, kw_only=True)
class AsdfPlane(Plane):
    """One of the arrays in Roman's tree."""

    array: str

    def __str__(self) -> str:
        return f"the array {self.array}"

    def read(self, files: OpenFiles, rows: slice) -> np.ndarray:
        with _opened(self.path) as tree:
            values = np.array(np.asarray(tree[self.array])[rows])
        # The errors are stored in 16 bits, which cannot hold their inverses.
        return values.astype(np.float32) if values.dtype.kind == "f" else values


def list_roman_images(
    files: OpenFiles, path: Path, key: HduKey | None, settings: ReadSettings
) -> list[Ccd]:
    """The one image of an ASDF file."""
    if not is_asdf(path):
        return []
    if key is not None:
        raise InputError(f"{path} is an ASDF file, which has no HDUs: leave out [{key}]")
    with _opened(path) as tree:
        shape, meta = tuple(tree["data"].shape), tree["meta"]
        if len(shape) != 2:
            raise InputError(f"{path} holds ramps or a cube: give the calibrated image, *_cal.asdf")
        wcs = fitted_mapping(meta["wcs"], shape, str(path)) if meta.get("wcs") is not None else None
        scale = None if wcs is None else wcs.pixel_scale
        photometry, instrument = meta.get("photometry") or {}, meta.get("instrument") or {}
        converted = (meta.get("cal_step") or {}).get("flux") == "COMPLETE"
        usual = "MJy / sr" if converted or "weight" in tree else "DN / s"
        unit = str(getattr(tree["data"], "unit", usual))
        per_count = 1.0 if "Jy" in unit else _positive(photometry.get("conversion_megajanskys"))
        area = None if "weight" in tree else _positive(photometry.get("pixel_area"))
        zero_point = cards.unit_zero_point("MJy / sr", area, scale)
        planes = {
            name: AsdfPlane(path.absolute(), 0, array=name)
            for name in ("data", "err", "dq")
            if name in tree
        }
        return [
            Ccd(
                name=str(path),
                shape=(shape[0], shape[1]),
                image=planes["data"],
                weight=planes.get("err"),
                weight_type="rms",
                mask=planes.get("dq"),
                mask_bits=ROMAN,
                wcs=wcs,
                pixel_scale=scale,
                resampled="weight" in tree,
                unit=unit,
                zero_point=zero_point
                and per_count
                and float(zero_point - 2.5 * np.log10(per_count)),
                zero_point_source="its unit" if "Jy" in unit else "meta.photometry",
                band=str(instrument.get("optical_element") or ""),
                detector=str(instrument.get("detector") or ""),
            )
        ]


@contextmanager
def _opened(path: Path) -> Iterator[Mapping]:
    """The tree of a Roman file. Without Roman's own package its nodes are plain mappings."""
    asdf = import_extra("asdf", "roman")
    import_extra("gwcs", "roman")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", asdf.exceptions.AsdfWarning)
            with asdf.open(path, memmap=False, ignore_unrecognized_tag=True) as file:
                if not {"data", "meta"} <= set(file.tree.get("roman", ())):
                    raise InputError(f"{path} is an ASDF file, but holds no image of Roman's")
                yield file["roman"]
    except (InputError, MissingExtraError, MemoryError):
        raise
    except ImportError:
        import_extra("lz4", "roman")
        raise
    # YAML, the schemas and the decompressors each raise exceptions of their own.
    except Exception as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"{path} is truncated or damaged: {cause}") from error


def _positive(value: object) -> float | None:
    """A known positive number, or None. Early files have quantities, and -999999 for unknown."""
    number = getattr(value, "value", value)
    return float(number) if isinstance(number, int | float) and number > 0 else None
