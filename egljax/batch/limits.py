"""The largest input that a fit takes."""

from egljax.data.limits import MAX_EXPOSURES, MAX_ORDER, MAX_STAMP_SIDE

__all__ = ["MAX_EXPOSURES", "MAX_ORDER", "MAX_STAMP_SIDE"]
