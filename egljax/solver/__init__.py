"""The linear fit, the Newton step, recovery and errors, for one object."""

from egljax.solver.result import FitResult
from egljax.solver.stamp import fit_stamp

__all__ = ["FitResult", "fit_stamp"]
