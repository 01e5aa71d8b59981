from egljax.cli.fit import StampOptions as StampOptions  # MOVED
