from egljax.psf.size import psf_sigma as width  # noqa  # MOVED
