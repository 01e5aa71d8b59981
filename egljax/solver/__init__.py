"""The linear fit, the Newton step, recovery and errors, for one object."""

from egljax.solver.fixed import LinearResult, fit_linear
from egljax.solver.result import FitResult
from egljax.solver.stamp import fit_stamp
from egljax.solver.visibilities import fit_visibilities

__all__ = ["FitResult", "LinearResult", "fit_linear", "fit_stamp", "fit_visibilities"]
