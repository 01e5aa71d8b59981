from egljax.io.fits_file import quantization_steps as quantization_steps  # MOVED
