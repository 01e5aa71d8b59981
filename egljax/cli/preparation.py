from egljax.io.stamps.measuring import Preparation as Preparation  # MOVED
