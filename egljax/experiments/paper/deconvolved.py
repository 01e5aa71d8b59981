"""Experiments on symmetric galaxies behind an Airy PSF."""

import math
from typing import Any

from egljax.experiments.paper.experiment import Experiment, Guide, Panel, band, grid
from egljax.experiments.paper.scene import BOTH, Point

PSF_E = 0.1
#: (ν, r_b): the two points of the contour that the paper quotes, and one inside it.
ON_CONTOUR = ((20.0, 1.8), (40.0, 1.2))
FAINT = (*ON_CONTOUR, (50.0, 1.8))
ONE_PERCENT_OF_E = Guide("±1% of e", ((0, 0.01), (0, -0.01)))
ONE_PERCENT_OF_PSF = band("±1% of the PSF's e", 0.01 * PSF_E)
SHAPES = (0.0, 0.3, 0.6, 0.8, 0.9)


def symmetric(**settings: Any) -> list[Point]:
    return grid(**({"test": "shape", "mode": BOTH} | settings))


def title(nu: float, size: float) -> str:
    return f"ν = {nu:g}, r_b = {size:g}"


_PAIRS = {20.0: 640, 40.0: 640, 50.0: 640}
_FAINT = [
    point
    for nu, size in FAINT
    for point in symmetric(nu=nu, size=size, e=SHAPES[:-1], psf_e=PSF_E, count=_PAIRS[nu])
    + symmetric(nu=nu, size=size, e=SHAPES[-1], psf_e=PSF_E, count=_PAIRS[nu] // 4)
]


def _faint_panels(y: str, guide: Any) -> list[list[Panel]]:
    return [[Panel(title(nu, r), {"nu": nu, "size": r}, y, guide=guide(nu)) for nu, r in FAINT]]


_LEVELS = (3.5, 5.0, 7.0, 10.0, 14.0, 20.0, 40.0)
CONVERGENCE = Experiment(
    "Deconvolution fits: the significance above which 99% converge",
    symmetric(size=(0.5, 0.8, 1.2, 1.8), nu=_LEVELS, e=(0.0, 0.8), count=256),
    [
        [
            Panel(
                f"e = {e:g}",
                {"e": e},
                "contour",
                "size",
                marks=tuple((size, nu) for nu, size in ON_CONTOUR),
            )
            for e in (0.0, 0.8)
        ]
    ],
)

_BRIGHT = {0.5: 512, 1.0: 64, 2.0: 32, 5.0: 32}
BRIGHT = Experiment(
    "Deconvolution fits at ν = 100: shape error, the Airy failure and its remedy",
    [
        point
        for size, pairs in _BRIGHT.items()
        for point in symmetric(nu=100.0, size=size, e=SHAPES, psf_e=PSF_E, count=pairs)
    ]
    + symmetric(mode="paper+blur", nu=100.0, size=5.0, e=SHAPES, psf_e=PSF_E, count=32),
    [
        [Panel(f"r_b = {size:g}", {"size": size}, y, guide=guide) for size in _BRIGHT]
        for y, guide in [
            ("bias", ONE_PERCENT_OF_E),
            ("bias_psf", ONE_PERCENT_OF_E),
            ("leakage", ONE_PERCENT_OF_PSF),
        ]
    ],
)

SHAPE = Experiment(
    "Deconvolution fits at ν ≤ 50: shape error",
    _FAINT,
    _faint_panels("bias", lambda _nu: ONE_PERCENT_OF_E),
)

LEAKAGE = Experiment(
    "Deconvolution fits at ν ≤ 50: leakage of the PSF's shape",
    _FAINT,
    _faint_panels("leakage", lambda _nu: ONE_PERCENT_OF_PSF),
)

ERRORS = Experiment(
    "Deconvolution fits: actual over estimated error",
    _FAINT,
    _faint_panels("error_ratio", lambda nu: Guide("1 − 2/ν", ((1 - 2 / nu,),))),
)

_NOISE_PAIRS = {20.0: 1536, 50.0: 2048, 100.0: 512}
NOISE = Experiment(
    "Deconvolution fits at r_b = 1.8: how the biases grow with the noise",
    [
        point
        for nu, pairs in _NOISE_PAIRS.items()
        for point in symmetric(nu=nu, size=1.8, e=0.6, count=pairs)
        + symmetric(nu=nu, size=1.8, e=0.0, psf_e=PSF_E, count=256)
    ],
    [[Panel(f"e = {e:g}", {"e": e}, y, "1/nu^2") for e, y in ((0.6, "bias"), (0.0, "leakage"))]],
)

#: The second, third, fifth and tenth dark rings, in λ/D.
_DARK_RINGS = (2.23, 3.24, 5.24, 10.25)
WINGS = Experiment(
    "The Airy failure at r_b = 5, when the true PSF is cut off at one of its dark rings",
    symmetric(
        mode=(*BOTH, "paper+blur"),
        nu=100.0,
        size=5.0,
        e=0.6,
        psf_e=PSF_E,
        wings=(*_DARK_RINGS, math.inf),
        count=32,
    ),
    [
        [
            Panel("ν = 100, e = 0.6", {}, y, "1/wings", guide=guide)
            for y, guide in [
                ("shear_error", Guide("the paper", ((-0.005,),))),
                ("leakage", ONE_PERCENT_OF_PSF),
            ]
        ]
    ],
)
