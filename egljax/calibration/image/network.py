"""The small network that says how much to trust a peak, and in which window.

Its numbers are from scripts/tune_network.py. They set the noise of the shear and not its
calibration, since the response is the derivative of whatever they give.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

#: No input or output goes far past these, so data unlike any that it was tuned on do no harm.
_LARGEST_INPUT, _LARGEST_OUTPUT = 4.0, 2.0


class Network(NamedTuple):
    """Two layers. The last column of each holds its offsets."""

    hidden: Float[Array | np.ndarray, "units inputs"]
    output: Float[Array | np.ndarray, "outputs units"]

    def __call__(self, inputs: Sequence[Array]) -> Float[Array, "outputs peaks"]:
        values = _levelled(jnp.stack(inputs), _LARGEST_INPUT)
        for layer, largest in ((self.hidden, 1.0), (self.output, _LARGEST_OUTPUT)):
            summed = jnp.matmul(layer[:, :-1], values, precision="highest")
            values = _levelled(summed + layer[:, -1:], largest)
        return values


def _levelled(values: Array, largest: float) -> Array:
    return values / jnp.sqrt(1 + (values / largest) ** 2)


# fmt: off
TUNED = Network(
    np.array([
        [ 0.020, -0.499,  0.208, -0.894,  0.447,  0.280, -0.053, -0.070, -0.329, -0.667,  0.222],
        [-2.161, -1.707, -0.161,  0.226, -0.041, -0.792,  0.710,  0.015,  0.042, -0.352,  1.845],
        [-0.040, -0.205, -0.434,  1.624, -1.123, -0.413,  0.135,  0.114,  0.385, -0.318,  0.209],
        [-0.498,  0.045,  0.380, -0.237,  0.721,  0.488,  0.613,  0.117,  0.142,  0.582, -1.032],
        [ 0.236,  0.195,  0.727,  0.213,  0.744,  0.215,  0.077,  0.228,  0.340, -0.015, -0.181],
        [-0.849, -0.337,  0.193,  0.739, -0.333,  0.105,  0.601, -0.117, -0.242,  0.679, -1.176],
    ], np.float32),
    np.array([
        [ 0.991, -2.107,  0.639, -0.759,  0.278, -0.732,  0.260],
        [-0.523,  0.654, -0.766,  0.268, -0.024,  0.931,  0.507],
        [-0.111, -0.306, -1.364,  0.200,  0.044, -0.525,  0.968],
    ], np.float32),
)
# fmt: on
