from egljax.solver.runner import Serial as Serial  # MOVED
