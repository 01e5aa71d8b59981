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
        [ 1.136, -1.153,  0.139, -0.067,  0.261,  0.498,  0.200, -0.151, -0.269, -0.287,  0.560],
        [-2.053, -1.677, -0.095, -0.140, -0.077, -0.822,  0.221, -0.008,  0.138, -0.332,  1.171],
        [ 0.271,  0.476, -0.684,  0.804, -0.401, -0.312, -0.454,  0.027,  0.143, -0.713,  0.320],
        [-1.130, -0.678,  0.198,  0.722, -0.789,  0.149,  0.228, -0.463, -0.313,  0.667, -0.907],
        [ 0.273,  0.315,  0.066, -0.212,  0.658,  0.389,  0.133, -0.210, -0.438,  0.224, -0.092],
        [-0.326,  0.280,  0.142,  0.960, -1.693, -0.643, -0.285,  0.704,  0.509,  0.464,  0.727],
    ], np.float32),
    np.array([
        [ 1.331, -1.961,  0.105, -0.483, -0.473,  0.926,  0.149],
        [-0.350,  0.609, -0.491,  0.204,  0.912,  0.331, -0.083],
        [ 0.333, -0.299, -0.871, -0.950,  0.308, -0.931,  1.252],
    ], np.float32),
)
# fmt: on
