from egljax.cli.options import ReadOptions as ReadOptions  # MOVED
