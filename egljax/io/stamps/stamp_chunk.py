from egljax.io.stamps.source import StampRequest as StampRequest  # MOVED
