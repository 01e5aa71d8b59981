"""The quantitative claims of the paper's sections 5 and 6, and whether a value bears each out.

The paper's m − 1 is our m.
"""

import dataclasses
import math
from typing import Any, Literal

from egljax.experiments.means import Estimate
from egljax.experiments.paper import deconvolved, native, rings
from egljax.experiments.paper.results import (
    Statistic,
    average,
    contour,
    difference,
    largest,
    least,
    power_of_noise,
    ratio,
    slope,
)
from egljax.experiments.paper.scene import BOTH, Point


@dataclasses.dataclass(frozen=True)
class Claim:
    text: str
    paper: str
    points: list[Point]
    """The points that test it, in every mode."""
    statistic: Statistic
    allowed: tuple[float, float]
    """The range that the paper's words allow, in the units shown."""
    effect: float
    """The size of what is tested; an error should be at most a third of it."""
    scale: float = 100
    ideal: float | None = 0.0
    """What a perfect method would give, if that has a meaning."""
    varied_share: float = 0
    """The share of its sample to fit again under each setting that the paper leaves open."""
    modes: tuple[str | tuple[str, ...], ...] = ("paper", "defaults", "regauss")
    """The modes behind the table's three columns."""

    def points_in(self, mode: str | tuple[str, ...]) -> list[Point]:
        modes = (mode,) if isinstance(mode, str) else mode
        return [point for point in self.points if point.mode in modes]

    def verdict(self, ours: Estimate) -> Literal["agrees", "better", "differs"]:
        low, high = self.allowed
        if low - 2 * ours.error <= ours.value <= high + 2 * ours.error:
            return "agrees"
        if self.ideal is None:
            return "differs"
        papers_least_miss = max(low - self.ideal, self.ideal - high)
        return "better" if abs(ours.value - self.ideal) < papers_least_miss else "differs"


def about(value: float) -> dict[str, Any]:
    """A figure that the paper gives as approximate is taken to hold within half of itself."""
    return {"allowed": tuple(sorted((value / 2, 1.5 * value))), "effect": abs(value)}


def within(limit: float) -> dict[str, Any]:
    return {"allowed": (-limit, limit), "effect": limit}


_CONVERGES: dict[str, Any] = {"allowed": (99, 100), "effect": 1, "ideal": 100}
_NEGATIVE: dict[str, Any] = {"allowed": (-math.inf, 0), "effect": 1}
_ELLIPTICAL = (0.3, 0.6, 0.8, 0.9)
_PER_E = slope("bias", lambda row: row["e"])
_OVERSTATED = slope("error_ratio-1", lambda row: -1 / row["nu"])
_FAINT = {"nu": (20.0, 40.0)}

# fmt: off
_CONVERGENCE = [
    Claim("Native, ν = 10, FWHM 2.8: least share valid (%)", "≥ 99",
          native.CONVERGENCE.where(galaxy="exponential", nu=10.0, size=2.8),
          least("converged"), **_CONVERGES),
    Claim("The same for Gaussians", "≥ 99",
          native.CONVERGENCE.where(galaxy="gaussian"), least("converged"), **_CONVERGES),
    Claim("Diagonal, e ≥ 0.6, ν = 10, FWHM 2.0", "≥ 99",
          native.CONVERGENCE.where(diagonal=True, nu=10.0, size=2.0),
          least("converged"), **_CONVERGES),
    Claim("Along the axis, ν = 10, FWHM 2.0", "< 99",
          native.CONVERGENCE.where(diagonal=False, nu=10.0, size=2.0),
          least("converged"), allowed=(0, 99), effect=5, ideal=100),
    Claim("Native, FWHM 2.8: the ν that 99% need", "10",
          native.CONVERGENCE.where(galaxy="exponential", diagonal=False, e=(0.0, 0.8), size=2.8),
          contour, **about(10), scale=1),
    *(Claim(f"Deconvolved, {deconvolved.title(nu, size)}: least share valid (%)", "≥ 99",
            deconvolved.SHAPE.where(nu=nu, size=size), least("converged"), **_CONVERGES)
      for nu, size in deconvolved.ON_CONTOUR),
    *(Claim(f"Deconvolved, r_b = {size:g}: the ν that 99% need", f"{nu:g}",
            deconvolved.CONVERGENCE.where(size=size), contour, **about(nu), scale=1,
            varied_share=0.25)
      for nu, size in deconvolved.ON_CONTOUR),
]

_NATIVE = [
    Claim("Inside the contour: mean Δη (10⁻³)", "within 0.5",
          native.SHAPE.where(size=4.0, e=(0.4, 0.8)), average("bias"), **within(0.5), scale=1000),
    *(Claim(f"On it, at ν = {nu:g}: Δη/e (%)", "within 0.4",
            native.SHAPE.where(size=size, nu=nu, e=(0.4, 0.8)), _PER_E, **within(0.4))
      for nu, size in native.ON_CONTOUR),
    Claim("Actual over estimated error, as 1 − a/ν: a", "0.6",
          native.ERRORS.where(e=(0.0, 0.8), diagonal=False), _OVERSTATED, **about(0.6), scale=1,
          varied_share=1 / 6),
    *(Claim(f"Ring, ν = {nu:g}: mean m from the noise (%)", f"−{50 / nu:g}",
            native.RING.where(nu=(nu, native.NOISELESS)),
            difference("nu", (nu, average("m")), (native.NOISELESS, average("m"))),
            **about(-50 / nu), varied_share=0.5 * (nu == 10))
      for nu in (10.0, 20.0, 50.0)),
    Claim("Ring, ν = 50: mean m, the pixel's rounding included (%)", "within 1",
          native.RING.where(nu=50.0), average("m"), **within(1)),
    Claim("Ring, ν = 10: largest mean e₁ with no shear (10⁻³)", "within 1",
          native.RING.where(nu=10.0), largest("mean_e"), **within(1), scale=1000),
]

_BRIGHT = [
    *(Claim(f"r_b = {size:g}, e ≤ 0.6: Δη/e (%)", "0 to 1",
            deconvolved.BRIGHT.where(size=size, e=(0.3, 0.6)), _PER_E,
            allowed=(0, 1), effect=1, varied_share=1)
      for size in (0.5, 1.0)),
    Claim("r_b = 2, e ≤ 0.6: Δη/e (%)", "within 1",
          deconvolved.BRIGHT.where(size=2.0, e=(0.3, 0.6)), _PER_E, **within(1)),
    Claim("r_b ≤ 2, e = 0.9: mean Δη/e (%)", "negative",
          deconvolved.BRIGHT.where(size=(0.5, 1.0, 2.0), e=0.9), _PER_E, **_NEGATIVE),
    Claim("Airy failure, r_b = 5: largest shear error (%)", "−0.5",
          deconvolved.BRIGHT.where(size=5.0, e=_ELLIPTICAL), largest("shear_error"), **about(-0.5)),
    Claim("The same with the blur", "within 0.5",
          deconvolved.BRIGHT.where(size=5.0, e=_ELLIPTICAL), largest("shear_error"), **within(0.5),
          modes=("paper+blur", (), ())),
    Claim("No blur, e = 0.6, the true PSF cut at its third dark ring", "−0.5",
          deconvolved.WINGS.where(wings=3.24), average("shear_error"), **about(-0.5)),
    Claim("r_b = 1: largest leakage (% of e_PSF)", "within 1",
          deconvolved.BRIGHT.where(size=1.0), largest("leakage/psf_e"), **within(1),
          varied_share=1),
    Claim("r_b = 2 and 5: the same", "within 1",
          deconvolved.BRIGHT.where(size=(2.0, 5.0)), largest("leakage/psf_e"), **within(1)),
    Claim("r_b = 0.5: the same, without its sign", "above 1",
          deconvolved.BRIGHT.where(size=0.5), largest("|leakage|/psf_e"),
          allowed=(1, math.inf), effect=1),
]

_SYMMETRIC = [
    Claim("On the contour, e ≤ 0.8: mean shear error (%)", "1 to 2",
          deconvolved.SHAPE.where(e=_ELLIPTICAL[:-1], **_FAINT), average("shear_error"),
          allowed=(1, 2), effect=1, varied_share=0.5),
    Claim("e = 0.9: mean Δη/e (%)", "negative",
          deconvolved.SHAPE.where(e=0.9), _PER_E, **_NEGATIVE),
    Claim("ν = 20: largest leakage (% of e_PSF), without its sign", "3",
          deconvolved.LEAKAGE.where(nu=20.0, e=deconvolved.SHAPES[:-1]),
          largest("|leakage|/psf_e"), **about(3), varied_share=0.5),
    *(Claim(f"{words} grows as 1/νᵖ: p", "1", deconvolved.NOISE.where(e=e),
            power_of_noise(name), **about(1), scale=1, ideal=None)
      for words, e, name in (("Δη at e = 0.6", 0.6, "bias"), ("Leakage at e = 0", 0.0, "leakage"))),
    Claim("ν < 50: actual over estimated error, as 1 − a/ν: a", "2",
          deconvolved.ERRORS.where(e=deconvolved.SHAPES[:-1], **_FAINT), _OVERSTATED, **about(2),
          scale=1, varied_share=0.5),
    Claim("ν = 50: that ratio less 1 (%)", "within 4",
          deconvolved.ERRORS.where(nu=50.0), average("error_ratio-1"), **within(4)),
]

_RINGS = [
    *(Claim(f"ν = 100, r_b ≥ 1.2{words}: largest {label}", "within 1",
            experiment.where(nu=100.0, order=order), largest(name), **within(1),
            varied_share=order == 4)
      for experiment, label, name in (
          (rings.MULTIPLICATIVE, "m (%)", "m"),
          (rings.ADDITIVE, "mean e₁ (% of e_PSF)", "mean_e/psf_e"),
      )
      for words, order in (("", 4), (", order 6", 6))),
    Claim("On the contour, e = 0.8: mean m (%)", "−2.5",
          rings.MULTIPLICATIVE.where(e=0.8, psf_e=0.0, **_FAINT), average("m"), **about(-2.5),
          varied_share=32),
    Claim("On the contour: largest m (%)", "within 4",
          rings.MULTIPLICATIVE.where(psf_e=0.0, **_FAINT), largest("m"), **within(4)),
    Claim("Change in mean m from e_PSF = 0.1 (%)", "within 1",
          rings.MULTIPLICATIVE.where(**_FAINT),
          difference("psf_e", (0.1, average("m")), (0.0, average("m"))), **within(1)),
    Claim("ν = 20: largest mean e₁ (% of e_PSF)", "within 3",
          rings.ADDITIVE.where(nu=20.0), largest("mean_e/psf_e"), **within(3)),
    Claim("On the contour: mean e₁ less the symmetric galaxies' leakage (% of e_PSF)", "within 1",
          rings.ADDITIVE.where(mode=BOTH, psf_e=0.1, **_FAINT)
          + deconvolved.LEAKAGE.where(e=deconvolved.SHAPES[:-1], **_FAINT),
          difference("test", ("ring", average("mean_e/psf_e")),
                     ("shape", average("leakage/psf_e"))),
          **within(1)),
    Claim("Linearity: mean e₁/e_PSF at e_PSF = 0.15 less that at 0.05 (%)", "within 0.3",
          rings.ADDITIVE.where(psf_e=(0.05, 0.15)),
          difference("psf_e", (0.15, average("mean_e/psf_e")), (0.05, average("mean_e/psf_e"))),
          **within(0.3)),
    Claim("Shear noise of the optimal test, as % of that of b₂₀ = 0", "95 or more",
          rings.OPTIMAL.points, ratio(average("shear_noise"), "mode", "optimal", "defaults"),
          allowed=(95, math.inf), effect=5, ideal=None, modes=((), ("optimal", "defaults"), ())),
]
# fmt: on

CLAIMS = {
    "Convergence": _CONVERGENCE,
    "Native fits": _NATIVE,
    "Deconvolved, symmetric, ν = 100": _BRIGHT,
    "Deconvolved, symmetric, ν ≤ 50": _SYMMETRIC,
    "Deconvolved ring tests": _RINGS,
}
