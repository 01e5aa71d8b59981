"""From a survey's images to a catalogue of shapes."""

import lazy_loader

# The names in __init__.pyi load on first use, so that `field` and `shear` load apart.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
