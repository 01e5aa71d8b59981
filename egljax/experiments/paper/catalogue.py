"""The experiments by name: the paper's in its own order, then those that explain differences."""

from egljax.experiments.paper import deconvolved, native, open_settings, orders, rings

EXPERIMENTS = {
    "native-convergence": native.CONVERGENCE,
    "deconvolved-convergence": deconvolved.CONVERGENCE,
    "native-shape": native.SHAPE,
    "native-errors": native.ERRORS,
    "deconvolved-bright": deconvolved.BRIGHT,
    "deconvolved-faint": deconvolved.SHAPE,
    "psf-leakage": deconvolved.LEAKAGE,
    "deconvolved-errors": deconvolved.ERRORS,
    "native-ring": native.RING,
    "additive-bias": rings.ADDITIVE,
    "multiplicative-bias": rings.MULTIPLICATIVE,
    "optimal-test": rings.OPTIMAL,
    "order": orders.ORDER,
    "native-sampling": native.SAMPLING,
    "airy-wings": deconvolved.WINGS,
    "noise-scaling": deconvolved.NOISE,
    "open-settings": open_settings.OPEN_SETTINGS,
}
