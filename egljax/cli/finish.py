from egljax.cli.options import finish as finish  # MOVED
