"""From a calibrated catalogue to science: correlations, mass maps and null tests."""

import lazy_loader

# The names in __init__.pyi load on first use, so that a command's summary does not wait for scipy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
