from egljax.io.outputs import InUseError as InUseError  # MOVED
from egljax.io.outputs import locked as locked  # MOVED
from egljax.io.outputs import sole_writer as sole_writer  # MOVED
