from .peers.hsm import regauss
from .ring import RingResult, ring_test

__all__ = ["RingResult", "regauss", "ring_test"]
