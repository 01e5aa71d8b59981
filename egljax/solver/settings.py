from typing import Any

from egljax.data.limits import MAX_ORDER as MAX_ORDER  # MOVED
from egljax.data.limits import whole_number as whole_number  # MOVED
from egljax.data.settings import FitSettings as FitSettings  # MOVED
from egljax.data.settings import Settings as Settings  # MOVED
from egljax.solver.search import Rules

DEFAULT_MAX_ITERATIONS = FitSettings.max_iterations  # BRIDGE


def checked_rules(
    f_psf: float, fallback: bool, steps: int, pixels: int, dtype: Any
) -> Any:  # BRIDGE
    given = FitSettings(
        f_psf=f_psf, fallback=fallback, max_iterations=steps, max_mask_pixels=pixels, dtype=dtype
    )
    return Rules(*given.rules)
