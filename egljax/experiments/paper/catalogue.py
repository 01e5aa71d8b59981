"""The experiments by name, in the paper's order."""

from egljax.experiments.paper import deconvolved, native, rings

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
    "order": rings.ORDER,
    "native-sampling": native.SAMPLING,
}
