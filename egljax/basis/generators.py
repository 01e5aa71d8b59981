from egljax.basis.transforms import generators as generators  # MOVED
