"""One point of an experiment: a galaxy, a PSF, a noise level and a way of fitting."""

import dataclasses
import functools
import math
import zlib
from typing import Any, Literal

import numpy as np

import egljax
from egljax.experiments.estimators import Estimator, regauss

_PAPER = {"psf_order": 12, "fallback": False}
#: Each mode's keywords of ``egljax.fit``. The paper's modes also start from displaced guesses.
MODES: dict[str, dict[str, Any]] = {
    "paper": _PAPER,
    "paper+blur": _PAPER | {"blur": True},
    "defaults": {},
    "optimal": {"optimal_test": True},
    "regauss": {},
}
BOTH = ("paper", "defaults")
GUESS_SCATTER = 0.1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Point:
    """The settings of one row of a table. The sample's size is no part of its identity."""

    test: Literal["shape", "ring"]
    mode: str
    order: int = 4
    galaxy: Literal["exponential", "gaussian", "asymmetric"] = "exponential"
    psf: Literal["airy", "none", "pixel"] = "airy"
    """With "none" the galaxy is sampled at pixel centres; with "pixel" it is integrated."""
    psf_e: float = 0.0
    wings: float = math.inf
    """The radius, in λ/D, past which the true PSF has no light."""
    size: float
    """r_b with an Airy PSF; otherwise the minor axis's FWHM in pixels."""
    e: float
    diagonal: bool = False
    nu: float
    nu_is: Literal["flux", "b00", "snr"] = "flux"
    """The S/N that ν stands for: of the flux at order 4, of b₀₀, or of the matched filter."""
    count: int = dataclasses.field(compare=False)
    """Rings, or pairs of stamps with opposite noise."""

    @property
    def native(self) -> bool:
        return self.psf != "airy"

    @property
    def seed(self) -> int:
        """The same for every mode, order and PSF shape, so that they all see the same noise."""
        scene = (self.test, self.galaxy, self.psf, self.diagonal, self.nu_is)
        return zlib.crc32(
            f"{' '.join(map(str, scene))} {self.size:g} {self.e:g} {self.nu:g}".encode()
        )

    @property
    def guess_scatter(self) -> float | None:
        return GUESS_SCATTER if self.mode.startswith("paper") else None

    @property
    def estimator(self) -> Estimator:
        if self.mode == "regauss":
            return regauss
        settings = {
            k: v for k, v in MODES[self.mode].items() if not self.native or k != "psf_order"
        }
        return functools.partial(_fit, self.guess_scatter is not None, order=self.order, **settings)

    @property
    def fits(self) -> int:
        return self.count * (16 if self.test == "ring" else 4 if self.psf_e else 2)


def _fit(guided: bool, image: Any, weight: Any, guess: Any = None, **settings: Any) -> Any:
    """``egljax.fit`` with its arguments always laid out alike, for each layout is compiled anew.

    Within a point only noise-free stamps differ in weight, and their shapes do not depend on it.
    """
    if guided and guess is None:
        guess = np.full((len(image), 5), np.nan)
    return egljax.fit(image, np.ravel(weight)[0], guess=guess, **settings)


SETTINGS = tuple(field.name for field in dataclasses.fields(Point))
