"""The searches that a fit is made of."""

from egljax.data.settings import Settings
from egljax.observe.fourier import FourierOperator, VisibilityOperator
from egljax.observe.native import NativeOperator, ProjectionOperator
from egljax.observe.pixel import PixelOperator
from egljax.solver.search import Stage

# Convergence is quadratic, so the error is about the square of the last step.
SHAPE_TOLERANCE = 3e-3
SIZE_TOLERANCE = 5e-3
_APPROXIMATE_TOLERANCE = 0.1
#: How far a deconvolution may go before its mask follows: 0.8 σ in position, or 0.4 in η.
_MASK_SLACK = 0.2

PSF_SIZE = Stage(
    ProjectionOperator.prepare,
    order=2,
    options=(),
    tolerance=SIZE_TOLERANCE,
    mask_slack=0,
    max_drift=float("inf"),
    max_bad_steps=6,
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
        mask_slack=0,
        max_drift=0.08,
        max_bad_steps=6,
        steps_per_round=3,
        optimal=optimal,
        retries_damped=True,
    )


#: The object as observed, which sets the size of the basis.
OBSERVED_SIZE = native(2, 4.0, SIZE_TOLERANCE)._replace(
    true_slope=("float32",), retries_damped=False
)


def over_modes(settings: Settings) -> Stage:
    """The Fourier engine; or, for the pixel engine, its first steps at a fifth of the cost."""
    approximate = settings.engine == "pixel"
    return Stage(
        FourierOperator.prepare,
        settings.order,
        options=(("radius", settings.mask_sigma), ("masked", approximate)),
        tolerance=_APPROXIMATE_TOLERANCE if approximate else SHAPE_TOLERANCE,
        mask_slack=_MASK_SLACK,
        max_drift=0.2,
        max_bad_steps=3,
        steps_per_round=4,
        optimal=settings.optimal_test,
        approximate=approximate,
        retries_damped=not approximate,
        hands_over=not approximate,
    )


def over_visibilities(order: int, tolerance: float) -> Stage:
    """A fit to an interferometer's data."""
    return Stage(
        VisibilityOperator.prepare,
        order,
        options=(),
        tolerance=tolerance,
        mask_slack=0,
        max_drift=float("inf"),
        max_bad_steps=4,
        steps_per_round=4,
    )


def over_pixels(settings: Settings) -> Stage:
    """The pixel engine's deconvolution."""
    return Stage(
        PixelOperator.prepare,
        settings.order,
        options=(("radius", settings.mask_sigma),),
        tolerance=SHAPE_TOLERANCE,
        mask_slack=_MASK_SLACK,
        max_drift=0.2,
        max_bad_steps=3,
        steps_per_round=2,
        optimal=settings.optimal_test,
        retries_damped=True,
    )
