"""Ring tests of asymmetric galaxies behind an Airy PSF, and the order of fit to recommend."""

from typing import Any

from egljax.experiments.paper.deconvolved import ON_CONTOUR, ONE_PERCENT_OF_PSF, PSF_E, title
from egljax.experiments.paper.experiment import Experiment, Panel, band, grid
from egljax.experiments.paper.results import Row, quantity
from egljax.experiments.paper.scene import BOTH, Point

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


ORDERS, SIZES = (2, 4, 6, 8), (0.8, 1.2, 1.8, 2.5)
#: Rings at each matched-filter S/N, which unlike ν does not depend on the order.
ORDER_RINGS = {20.0: 576, 40.0: 48, 80.0: 16, 160.0: 8}
_GOOD_ENOUGH = 0.01

ORDER = Experiment(
    "Bias and noise against the order, with our other defaults; galaxy e = 0.4, PSF e = 0.1",
    [
        point
        for snr, count in ORDER_RINGS.items()
        for point in rings(
            mode="defaults",
            order=ORDERS,
            nu=snr,
            nu_is="snr",
            size=SIZES,
            e=0.4,
            psf_e=PSF_E,
            count=count,
        )
    ],
    [
        [Panel(f"S/N = {snr:g}", {"nu": snr}, y, "order", ("size",), guide) for snr in ORDER_RINGS]
        for y, guide in [("m", ONE_PERCENT), ("c/psf_e", ONE_PERCENT), ("shear_noise", None)]
    ],
)


def recommended(rows: list[Row]) -> Row:
    """The row of the lowest order whose m and c/e_PSF are both within 1%, among one scene's.

    If there is none, it is the lowest order that is as good as the best, within their errors.
    """

    def worse_bias(row: Row) -> tuple[float, float]:
        biases = (quantity(row, name) for name in ("m", "c/psf_e"))
        return max((abs(bias.value), bias.error) for bias in biases)

    best, error = min(worse_bias(row) for row in rows)
    limit = _GOOD_ENOUGH if best <= _GOOD_ENOUGH else best + error
    return min((row for row in rows if not worse_bias(row)[0] > limit), key=lambda r: r["order"])
