"""What is measured: stamps and whole images, with their noise and PSF models."""

from egljax.data.observations import Observations

__all__ = ["Observations"]
