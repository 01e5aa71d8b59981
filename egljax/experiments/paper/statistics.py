from egljax.experiments.paper.results import contour as contour  # MOVED
