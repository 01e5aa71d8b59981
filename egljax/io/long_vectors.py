from egljax.io.fits_file import read_span as read_span  # MOVED
