"""One point of an experiment: its settings, and its galaxy, PSF, stamp and noise.

Where the paper is silent, the choices are here.
"""

import dataclasses
import functools
import math
import zlib
from typing import Any, Literal

import jax
import numpy as np

import egljax
from egljax import sim
from egljax.experiments.peers.hsm import regauss
from egljax.experiments.ring import Estimator
from egljax.experiments.ring_images import BLOCK
from egljax.sim.radial import EXPONENTIAL_HALF_LIGHT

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
    """The number of rings, or of pairs of stamps with opposite noise."""

    @property
    def native(self) -> bool:
        return self.psf != "airy"

    @property
    def seed(self) -> int:
        """A seed that every mode, order and PSF shape share, so that all see the same noise."""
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


#: Gaussian sizes (b₁₁ = 0) of exp(−r/r₀) over r₀, and of an Airy pattern over λ/D.
EXPONENTIAL_SIGMA, AIRY_SIGMA = 1.164, 0.412
FWHM_OVER_SIGMA = 2.355
#: The PSF's size in pixels: an FWHM of 2.8, the paper's least sampling.
PSF_SIGMA = 1.2
_LAM_OVER_DIAM = PSF_SIGMA / AIRY_SIGMA
#: This Airy pattern has no power above 0.73 of the Nyquist frequency.
_BANDWIDTH = 0.8
#: There are only two sides of stamp, because each is compiled afresh.
_SMALL_SIDE, _LARGE_SIDE, _LARGE_GALAXY = 64, 192, 5.0
#: The stamps that set the noise level have none. Weights this low keep the light that is lost at
#: their edges out of the errors, and so out of ν.
_PILOT_SNR = 1.0

# For each nominal e: the disc's e, the bulge's e, flux and radius, and the bulge's offset.
# Lengths are in units of the disc's half-light radius.
_ASYMMETRIC = {
    0.2: ((0.28, 0.0), (-0.10, 0.15), 0.25, 0.7, (0.15, 0.10)),
    0.4: ((0.48, 0.0), (0.10, -0.20), 0.30, 0.9, (-0.10, 0.15)),
    0.6: ((0.66, 0.0), (0.30, 0.20), 0.20, 0.6, (0.20, -0.05)),
    0.8: ((0.84, 0.0), (0.55, -0.15), 0.20, 0.8, (0.20, 0.08)),
}


@dataclasses.dataclass(frozen=True)
class PaperScene:
    galaxy: sim.Source
    e: np.ndarray
    side: int
    drawing: dict[str, Any]


@functools.lru_cache(maxsize=16)
def scene(point: Point) -> PaperScene:
    minor = point.size / FWHM_OVER_SIGMA if point.native else point.size * PSF_SIGMA
    e = point.e * np.array([0.0, 1.0] if point.diagonal else [1.0, 0.0])
    axis_ratio = np.sqrt((1 + point.e) / (1 - point.e))
    sigma = minor * np.sqrt(axis_ratio)
    if point.galaxy == "asymmetric":
        galaxy = _asymmetric(point.e, minor / _minor_axis(point.e))
    elif point.galaxy == "gaussian":
        galaxy = sim.gaussian(sigma, e=e)
    else:
        galaxy = sim.exponential(sigma / EXPONENTIAL_SIGMA * EXPONENTIAL_HALF_LIGHT, e=e)
    # The small stamp must hold the 4σ mask. An Airy PSF widens a galaxy by about 1.7 σ_PSF.
    major = np.hypot(minor * axis_ratio, 0 if point.native else 1.7 * PSF_SIGMA)
    small = 8 * major + 1 <= _SMALL_SIDE and (point.native or point.size < _LARGE_GALAXY)
    side = _SMALL_SIDE if small else _LARGE_SIDE
    return PaperScene(
        galaxy, e, side, {"pixel_response": point.psf != "none", "bandwidth": _BANDWIDTH}
    )


def psf(point: Point, e: float) -> sim.Source | np.ndarray | None:
    """The PSF's profile, or its image if its wings are cut off."""
    if point.native:
        return None
    airy = sim.airy(_LAM_OVER_DIAM, e=(e, 0.0))
    if np.isinf(point.wings):
        return airy
    side = scene(point).side
    x = (np.arange(side) - (side - 1) / 2) / _LAM_OVER_DIAM
    inside = np.hypot(x, x[:, None]) < point.wings
    return np.asarray(sim.draw(airy, side, bandwidth=_BANDWIDTH)) * inside


def _asymmetric(e: float, radius: float) -> sim.Source:
    disc_e, bulge_e, bulge_flux, bulge_radius, offset = _ASYMMETRIC[e]
    return sim.asymmetric(
        radius,
        radius * bulge_radius,
        disc_e=disc_e,
        bulge_e=bulge_e,
        disc_flux=1 - bulge_flux,
        bulge_flux=bulge_flux,
        bulge_offset=radius * np.array(offset),
    )


@functools.cache
def _minor_axis(e: float) -> float:
    """An asymmetric galaxy's Gaussian size along its minor axis, over its disc's radius."""
    radius = 6.0
    image = np.asarray(sim.draw(_asymmetric(e, radius), _SMALL_SIDE))
    fit = egljax.fit(np.stack([image, image]), 1e10)[0]  # a single stamp would compile anew
    variance = fit.sigma**2 * np.exp(-np.hypot(*fit.eta)) - 1 / 12  # less the pixel's
    return float(np.sqrt(variance)) / radius


@functools.partial(jax.jit, static_argnames=("side", "pixel_response", "bandwidth"))
def _block(seed: Any, index: Any, galaxy: sim.Source, *, side: int, **options: Any) -> sim.Stamps:
    key = jax.random.fold_in(jax.random.key(seed), index)
    return sim.simulate(key, galaxy, side, count=BLOCK, **options)


def stamps(point: Point, psf_e: float, noise: float, blocks: range) -> sim.Stamps:
    """Blocks of stamps of the point's galaxy, each with a displaced guess."""
    where = scene(point)
    options = where.drawing | {
        "psf": psf(point, psf_e),
        "noise": noise,
        "guess_scatter": GUESS_SCATTER,
    }
    seed = np.uint32(point.seed)
    parts = jax.device_get(
        [_block(seed, i, where.galaxy, side=where.side, **options) for i in blocks]
    )
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)._replace(psf=parts[0].psf)


def noise_level(point: Point) -> tuple[float, float]:
    """The noise that gives the point's ν with a round PSF, and the matched-filter S/N it gives."""
    unit = dataclasses.replace(point, test="shape", mode="defaults", order=4, psf_e=0.0, nu=1.0)
    noise, signal = _noise_at_unit_nu(unit)
    return noise / point.nu, signal / noise * point.nu


@functools.cache
def _noise_at_unit_nu(point: Point) -> tuple[float, float]:
    pilot = stamps(point, 0.0, 1.0, range(1))
    signal = float(np.median(np.sqrt(np.sum(pilot.clean**2, (1, 2)))))
    if point.nu_is == "snr":
        return signal, signal
    noise = signal / _PILOT_SNR
    fit = egljax.fit(pilot.clean, noise**-2, psf=pilot.psf)
    nu = fit.nu if point.nu_is == "flux" else fit.b[:, 0] / np.sqrt(fit.b_cov[:, 0, 0])
    return noise * float(np.median(np.asarray(nu)[fit.ok])), signal
