"""The searches that a fit is made of."""

from egljax.observe.fourier import FourierOperator
from egljax.observe.native import NativeOperator, ProjectionOperator
from egljax.observe.pixel import PixelOperator
from egljax.observe.visibilities import VisibilityOperator
from egljax.solver.search import Stage
from egljax.solver.settings import Settings

# Convergence is quadratic, so the error is about the square of the last step.
SHAPE_TOLERANCE = 3e-3
SIZE_TOLERANCE = 5e-3
_STAND_IN_TOLERANCE = 0.1
#: How far a deconvolution may go before its mask follows: 0.8 σ in position, or 0.4 in η.
_LEASH = 0.2

PSF_SIZE = Stage(
    ProjectionOperator.prepare,
    order=2,
    options=(),
    tolerance=SIZE_TOLERANCE,
    leash=0,
    stride=float("inf"),
    patience=6,
    steps_per_round=1,
    true_slope=("float32", "float64"),
)


def native(order: int, radius: float, tolerance: float, optimal: bool = False) -> Stage:
    """A fit with no PSF."""
    return Stage(
        NativeOperator.prepare,
        order,
        options=(("radius", radius),),
        tolerance=tolerance,
        leash=0,
        stride=0.08,
        patience=6,
        steps_per_round=3,
        optimal=optimal,
        persistent=True,
    )


#: The object as observed, which sets the size of the basis.
OBSERVED_SIZE = native(2, 4.0, SIZE_TOLERANCE)._replace(true_slope=("float32",), persistent=False)


def over_modes(settings: Settings) -> Stage:
    """The Fourier engine; or, for the pixel engine, its first steps at a fifth of the cost."""
    stand_in = settings.engine == "pixel"
    return Stage(
        FourierOperator.prepare,
        settings.order,
        options=(("radius", settings.mask_sigma), ("masked", stand_in)),
        tolerance=_STAND_IN_TOLERANCE if stand_in else SHAPE_TOLERANCE,
        leash=_LEASH,
        stride=0.2,
        patience=3,
        steps_per_round=4,
        optimal=settings.optimal_test,
        stand_in=stand_in,
        persistent=not stand_in,
        hands_over=not stand_in,
    )


def over_visibilities(order: int, tolerance: float) -> Stage:
    """A fit to an interferometer's data."""
    return Stage(
        VisibilityOperator.prepare,
        order,
        options=(),
        tolerance=tolerance,
        leash=0,
        stride=float("inf"),
        patience=4,
        steps_per_round=4,
    )


def over_pixels(settings: Settings) -> Stage:
    """The pixel engine's deconvolution."""
    return Stage(
        PixelOperator.prepare,
        settings.order,
        options=(("radius", settings.mask_sigma),),
        tolerance=SHAPE_TOLERANCE,
        leash=_LEASH,
        stride=0.2,
        patience=3,
        steps_per_round=2,
        optimal=settings.optimal_test,
        persistent=True,
    )
