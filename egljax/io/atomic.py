from egljax.io.outputs import atomic_path as atomic_path  # MOVED
from egljax.io.outputs import check_writable as check_writable  # MOVED
