"""Experiments with no PSF. Here ν is the S/N of b₀₀, as the paper defines it for that case."""

from typing import Any

from egljax.experiments.paper.experiment import Experiment, Guide, Panel, band, grid
from egljax.experiments.paper.results import DELTA
from egljax.experiments.paper.scene import BOTH, Point


def _native(**settings: Any) -> list[Point]:
    return grid(**({"test": "shape", "mode": BOTH, "psf": "none", "nu_is": "b00"} | settings))


#: (ν, minor-axis FWHM): two on the paper's contour, then two well inside it.
ON_CONTOUR, INSIDE = ((10.0, 2.8), (50.0, 2.8)), ((20.0, 4.0), (50.0, 4.0))
_PAIRS = {10.0: 6144, 20.0: 6144, 50.0: 1536}
_SHAPES = (0.0, 0.4, 0.8)
_ACCURACY = [
    point
    for nu, size in ON_CONTOUR + INSIDE
    for point in _native(nu=nu, size=size, e=_SHAPES, count=_PAIRS[nu])
    + _native(nu=nu, size=size, e=_SHAPES[1:], diagonal=True, count=_PAIRS[nu])
]


def _accuracy_panels(y: str, guide: Any) -> list[list[Panel]]:
    return [
        [
            Panel(
                f"ν = {nu:g}, FWHM {size:g} pixels",
                {"nu": nu, "size": size},
                y,
                by=("diagonal",),
                guide=guide(nu),
            )
            for nu, size in row
        ]
        for row in (ON_CONTOUR, INSIDE)
    ]


_MAP = {"size": (1.7, 2.0, 2.4, 2.8, 4.0), "nu": (4.0, 5.5, 7.5, 10.0, 20.0, 50.0), "count": 384}
CONVERGENCE = Experiment(
    "Native fits: the significance above which 99% converge",
    _native(nu=10.0, size=2.8, e=_SHAPES, count=_PAIRS[10.0])
    + _native(nu=10.0, size=2.8, e=_SHAPES[1:], diagonal=True, count=_PAIRS[10.0])
    + _native(nu=10.0, size=2.0, e=(0.6, 0.8), diagonal=True, count=1024)
    + _native(nu=10.0, size=2.8, e=(0.0, 0.8), galaxy="gaussian", count=1024)
    + _native(e=(0.0, 0.8), **_MAP)
    + _native(e=0.8, diagonal=True, **_MAP),
    [
        [
            Panel(
                title,
                {"galaxy": "exponential", "e": (0.0, 0.8), "diagonal": diagonal},
                "contour",
                "size",
                ("e",),
                marks=(mark,),
            )
            for title, diagonal, mark in [
                ("Along the pixel axis", False, (2.8, 10)),
                ("Along the diagonal", True, (2.0, 10)),
            ]
        ]
    ],
)

SHAPE = Experiment(
    "Native fits: shape error",
    _ACCURACY,
    _accuracy_panels("bias", lambda _nu: Guide("−0.4% of e", ((0, -0.004),))),
)

ERRORS = Experiment(
    "Native fits: actual over estimated error",
    _ACCURACY,
    _accuracy_panels("error_ratio", lambda nu: Guide("1 − 0.6/ν", ((1 - 0.6 / nu,),))),
)

#: A bulge's cusp cannot be sampled, so these galaxies are integrated over pixels, which rounds them
#: a little. The rings with next to no noise measure by how much.
NOISELESS = 1000.0
_RINGS = {10.0: 2048, 20.0: 48, 50.0: 16, NOISELESS: 8}
_ASYMMETRIC = {"test": "ring", "galaxy": "asymmetric", "psf": "pixel", "size": 6.0}
RING = Experiment(
    "Native fits: ring tests",
    [
        point
        for nu, rings in _RINGS.items()
        for point in _native(e=(0.2, 0.4, 0.6, 0.8), nu=nu, count=rings, **_ASYMMETRIC)
    ],
    [
        [Panel(f"ν = {nu:g}", {"nu": nu}, y, "e_measured", guide=guide(nu)) for nu in _RINGS]
        for y, guide in [
            ("signal", lambda _nu: Guide("the paper", ((DELTA, 0, -DELTA / 2),))),
            ("m", lambda nu: Guide("the paper", ((-0.5 / nu,),))),
            ("mean_e", lambda nu: band("the paper", 0.01 / nu)),
        ]
    ],
)

SAMPLING = Experiment(
    "Native fits: galaxies sampled at pixel centres, and integrated over pixels",
    _native(mode="defaults", psf=("none", "pixel"), nu=50.0, size=(2.8, 4.0), e=_SHAPES, count=256),
    [
        [
            Panel(
                f"ν = 50, FWHM {size:g} pixels",
                {"size": size},
                "bias",
                by=("psf",),
                guide=Guide("−0.4% of e", ((0, -0.004),)),
            )
            for size in (2.8, 4.0)
        ]
    ],
)
