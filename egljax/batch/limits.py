from egljax.data.limits import MAX_EXPOSURES as MAX_EXPOSURES  # MOVED
from egljax.data.limits import MAX_ORDER as MAX_ORDER  # MOVED
from egljax.data.limits import MAX_STAMP_SIDE as MAX_STAMP_SIDE  # MOVED
