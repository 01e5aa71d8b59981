"""Many objects at once: checking, padding, bucketing, sharding and regrouping."""

from egljax.backend.cache import enable_compilation_cache
from egljax.batch.calibrating import calibrate
from egljax.batch.fitting import fit

__all__ = ["calibrate", "enable_compilation_cache", "fit"]
