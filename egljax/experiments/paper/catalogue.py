"""The experiments by name.

The last measures the claims that we do not match again, under each setting that the paper leaves
open.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

from egljax.experiments.paper import deconvolved, native, rings
from egljax.experiments.paper.claims import CLAIMS
from egljax.experiments.paper.deconvolved import ONE_PERCENT_OF_E, ONE_PERCENT_OF_PSF, title
from egljax.experiments.paper.experiment import Experiment, Guide, Panel
from egljax.experiments.paper.rings import ONE_PERCENT
from egljax.experiments.paper.scene import Point

_MOST_DECONVOLVED = 512


def _at_order(point: Point, order: int) -> Point:
    count = point.count if point.native else min(point.count, _MOST_DECONVOLVED)
    return dataclasses.replace(point, order=order, count=count)


#: The images are the same at every order. The other ν is the reading that the main runs do not use.
VARIANTS: dict[str, Callable[[Point], Point]] = {
    "Order 2": lambda point: _at_order(point, 2),
    "Order 4": lambda point: _at_order(point, 4),
    "Order 8": lambda point: _at_order(point, 8),
    "Order 4, the other ν": lambda point: dataclasses.replace(
        point, nu_is="flux" if point.native else "snr"
    ),
}
VARIED = [claim for claim in itertools.chain(*CLAIMS.values()) if claim.varied_share]


def _panel(heading: str, y: str, guide: Guide | None, x: str = "e", **where: object) -> Panel:
    return Panel(heading, where, y, x, ("order", "nu_is"), guide)


_NATIVE: dict[str, Any] = {"psf": ("none", "pixel"), "nu": 10.0}
_FAINT: dict[str, Any] = {"psf": "airy", "nu": 20.0, "size": 1.8, "psf_e": 0.1, "test": "shape"}
_BRIGHT: dict[str, Any] = {"nu": 100.0, "size": 1.0}
OPEN_SETTINGS = Experiment(
    "As the paper, under the settings that it leaves open",
    [
        vary(dataclasses.replace(point, count=round(point.count * claim.varied_share)))
        for claim in VARIED
        for point in claim.points_in("paper")
        for vary in VARIANTS.values()
    ],
    [
        [
            _panel(
                "Native, ν = 10",
                "error_ratio",
                Guide("the paper", ((0.94,),)),
                **_NATIVE,
                test="shape",
            ),
            _panel(
                "Native ring, ν = 10", "m", Guide("the paper", ((-0.05,),)), **_NATIVE, test="ring"
            ),
            _panel(
                "r_b = 1.8, e = 0.8",
                "converged",
                Guide("the paper", ((0.99,),)),
                "nu",
                size=1.8,
                e=0.8,
                psf_e=0.0,
                test="shape",
            ),
        ],
        [
            _panel(title(100, 1), "bias", ONE_PERCENT_OF_E, **_BRIGHT),
            _panel(title(100, 1), "leakage", ONE_PERCENT_OF_PSF, **_BRIGHT),
            _panel(f"Ring, {title(100, 1.2)}", "m", ONE_PERCENT, nu=100.0, size=1.2, psf_e=0.1),
        ],
        [
            _panel(title(20, 1.8), "bias", ONE_PERCENT_OF_E, **_FAINT),
            _panel(title(20, 1.8), "leakage", ONE_PERCENT_OF_PSF, **_FAINT),
            _panel(title(20, 1.8), "error_ratio", Guide("the paper", ((0.9,),)), **_FAINT),
        ],
    ],
)

#: The paper's experiments in its own order, then those that explain differences.
EXPERIMENTS = {
    "native-convergence": native.CONVERGENCE,
    "deconvolved-convergence": deconvolved.CONVERGENCE,
    "native-shape": native.SHAPE,
    "native-errors": native.ERRORS,
    "deconvolved-bright": deconvolved.BRIGHT,
    "deconvolved-faint": deconvolved.SHAPE,
    "psf-leakage": deconvolved.LEAKAGE,
    "deconvolved-errors": deconvolved.ERRORS,
    "native-ring": native.RING,
    "additive-bias": rings.ADDITIVE,
    "multiplicative-bias": rings.MULTIPLICATIVE,
    "optimal-test": rings.OPTIMAL,
    "order": rings.ORDER,
    "native-sampling": native.SAMPLING,
    "airy-wings": deconvolved.WINGS,
    "noise-scaling": deconvolved.NOISE,
    "open-settings": OPEN_SETTINGS,
}
