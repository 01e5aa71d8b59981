"""The linear fit, the Newton step, recovery and errors, for one object."""

from egljax.solver.stamp import LinearResult, fit_linear

__all__ = ["LinearResult", "fit_linear"]
