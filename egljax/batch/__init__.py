"""Many objects at once: checking, padding, bucketing, sharding and regrouping."""

from egljax.backend.cache import enable_compilation_cache

__all__ = ["enable_compilation_cache"]
