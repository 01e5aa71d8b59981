from egljax.observe.exposures import NARROWEST_SAMPLED as NARROWEST_SAMPLED  # MOVED
from egljax.observe.exposures import is_aliased as is_aliased  # MOVED
