from egljax.plot.fitted import galaxy as galaxy  # MOVED
from egljax.plot.fitted import observed as observed  # MOVED
