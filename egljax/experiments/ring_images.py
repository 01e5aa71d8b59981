"""The images of a ring test: each galaxy turned, sheared and put at a random pixel phase."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from egljax import sim
from egljax.errors import InputError
from egljax.sim.pixels import as_psf, psf_batch_shape, stamp_shape
from egljax.sim.source import broadcast

#: Four turns 45° apart cancel a shape and its square; each ring starts at a random angle.
TURNS = 4
#: Stamps are drawn in blocks of this many, so that one compiled function serves any number.
BLOCK = 32


class RingImages:
    """Draws noise-free rings of a profile, of a batch of them, or of the user's own function."""

    def __init__(self, galaxy: Any, psf: Any, shape: Any, **drawing: Any) -> None:
        self.galaxy, self.psf, self.shape = galaxy, as_psf(psf), stamp_shape(shape)
        self.drawing = drawing
        if psf_batch_shape(self.psf):
            raise InputError("a ring test takes one PSF, not a batch of them")
        if isinstance(galaxy, sim.Source):
            if len(galaxy.batch_shape) > 1 or galaxy.batch_shape == (0,):
                raise InputError(f"galaxies must lie along one axis, not {galaxy.batch_shape}")
            self.kinds = (*galaxy.batch_shape, 1)[0]
            self.galaxy = jax.device_get(broadcast(galaxy, (self.kinds,)))
        elif callable(galaxy):
            self.kinds = 1
        else:
            raise InputError(
                "galaxy must be a profile from egljax.sim, or a function that draws it"
            )

    @functools.cached_property
    def psf_image(self) -> np.ndarray | None:
        if isinstance(self.psf, sim.Source):
            return np.asarray(sim.draw(self.psf, self.shape, **self.drawing))
        return None if self.psf is None else np.asarray(self.psf)

    def place(
        self, random: np.random.Generator, rings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which galaxy each stamp of these rings holds, its angle and its centre."""
        angle = random.uniform(0, 2 * np.pi, (len(rings), 1)) + np.arange(TURNS) * np.pi / TURNS
        middle = (np.array(self.shape[::-1]) - 1) / 2
        phase = random.uniform(-0.5, 0.5, (len(rings), TURNS // 2, 2))
        # The second half of a ring is the first turned by 90°, pixel phases included.
        center = middle + np.concatenate([phase, phase[..., ::-1] * (-1, 1)], 1).reshape(-1, 2)
        kind = np.repeat(rings % self.kinds, TURNS)
        return kind, angle.ravel().astype(np.float32), center.astype(np.float32)

    def draw(
        self, kind: np.ndarray, angle: np.ndarray, center: np.ndarray, delta: np.ndarray
    ) -> np.ndarray:
        if not isinstance(self.galaxy, sim.Source):
            pairs = zip(angle.tolist(), center.astype(float), strict=True)
            return np.stack([self._own_image(a, delta, xy) for a, xy in pairs])

        def block(rows: np.ndarray) -> Any:
            galaxies = jax.tree.map(lambda leaf: leaf[kind[rows]], self.galaxy)
            return _draw(
                galaxies, angle[rows], delta, self.psf, center[rows], self.shape, **self.drawing
            )

        return in_blocks(block, len(angle))

    def _own_image(self, angle: float, delta: np.ndarray, center: np.ndarray) -> np.ndarray:
        image = self.galaxy(angle, delta, center)
        image = np.asarray(getattr(image, "array", image), np.float32)
        if image.shape != self.shape or not np.isfinite(image).all():
            raise InputError(
                f"the galaxy's function must return a finite image of shape {self.shape}, "
                f"as set by `shape`; it gave one of shape {image.shape}"
            )
        return image


def in_blocks(function: Callable[[np.ndarray], Any], count: int) -> np.ndarray:
    """Call ``function`` on the rows 0 to ``count``, BLOCK at a time, and join its results."""
    rows = np.minimum(np.arange(-(-count // BLOCK) * BLOCK), count - 1)
    return np.concatenate([function(block) for block in rows.reshape(-1, BLOCK)])[:count]


@functools.partial(jax.jit, static_argnames=("shape", "pixel_response", "bandwidth"))
def _draw(
    galaxy: sim.Source, angle: Any, delta: Any, psf: Any, center: Any, shape: Any, **drawing: Any
) -> jax.Array:
    return sim.draw(galaxy.rotate(angle).shear(delta), shape, psf=psf, center=center, **drawing)
