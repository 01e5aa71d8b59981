"""Ring tests of asymmetric galaxies behind an Airy PSF."""

from typing import Any

from egljax.experiments.paper.deconvolved import ON_CONTOUR, ONE_PERCENT_OF_PSF, PSF_E, title
from egljax.experiments.paper.experiment import Experiment, Panel, band, grid
from egljax.experiments.paper.point import BOTH, Point

SHAPES = (0.2, 0.4, 0.6, 0.8)
ONE_PERCENT = band("±1%", 0.01)
#: Rings for each (ν, r_b).
_RINGS = {ON_CONTOUR[0]: 64, ON_CONTOUR[1]: 32, (100.0, 1.2): 8, (100.0, 1.8): 8}


def rings(**settings: Any) -> list[Point]:
    common = {"test": "ring", "galaxy": "asymmetric", "mode": (*BOTH, "regauss"), "e": SHAPES}
    return grid(**(common | settings))


def _everywhere(psf_e: float) -> list[Point]:
    return [
        point
        for (nu, size), count in _RINGS.items()
        for point in rings(nu=nu, size=size, psf_e=psf_e, count=count)
    ] + rings(mode="defaults", order=6, nu=100.0, size=(1.2, 1.8), psf_e=psf_e, count=8)


def _panels(y: str, psf_e: float, guide: Any) -> list[Panel]:
    return [
        Panel(
            f"{title(nu, size)}\nPSF e = {psf_e:g}",
            {"nu": nu, "size": size, "psf_e": psf_e},
            y,
            by=("order",),
            guide=guide,
        )
        for nu, size in _RINGS
    ]


_SCALING = {"nu": 40.0, "size": 1.2}
ADDITIVE = Experiment(
    "Deconvolution ring tests: additive bias, and its scaling with the PSF's shape",
    _everywhere(PSF_E) + rings(psf_e=(0.05, 0.15), count=32, **_SCALING),
    [
        _panels("mean_e", PSF_E, ONE_PERCENT_OF_PSF),
        [
            Panel(f"{title(**_SCALING)}, e = {e:g}", _SCALING | {"e": e}, "mean_e/psf_e", "psf_e")
            for e in SHAPES
        ],
    ],
)

MULTIPLICATIVE = Experiment(
    "Deconvolution ring tests: multiplicative bias",
    _everywhere(0.0) + _everywhere(PSF_E),
    [_panels("m", 0.0, ONE_PERCENT), _panels("m", PSF_E, ONE_PERCENT)],
)

OPTIMAL = Experiment(
    "The optimal quadrupole test against b₂₀ = 0",
    [
        point
        for nu, size in ON_CONTOUR
        for point in rings(
            mode=("defaults", "optimal"), nu=nu, size=size, psf_e=PSF_E, e=(0.2, 0.6), count=288
        )
    ],
    [
        [
            Panel(title(nu, size), {"nu": nu, "size": size}, y, guide=guide)
            for nu, size in ON_CONTOUR
        ]
        for y, guide in [("shear_noise", None), ("m", ONE_PERCENT)]
    ],
)
