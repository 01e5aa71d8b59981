from egljax.solver.stamp import LinearResult as LinearResult  # MOVED
from egljax.solver.stamp import fit_linear as fit_linear  # MOVED
