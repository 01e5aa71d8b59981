"""``CellCalibrator``: the core of ``calibrate_image``, for JAX's transforms."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from egljax.backend.forks import refuse_if_forked
from egljax.batch.images.arguments import read_images
from egljax.batch.images.setup import choose_setup, read_frame, with_side
from egljax.calibration.image.cell import Cell, Setup, filters_of, in_unit, measure
from egljax.calibration.image.layout import PAGE
from egljax.calibration.result import Calibration
from egljax.data.foreign import Given, as_array
from egljax.data.limits import whole_number
from egljax.errors import InputError
from egljax.flags import Flag


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class CellCalibrator:
    """What ``calibrate_image`` does to one square cell, as a pure function. It is a pytree.

    Use it in a forward model: it runs under ``jax.jit``, ``vmap``, ``grad`` and sharding, and is
    differentiable in the pixels, the weights and the PSF. Make it with ``of``, and call it.

    ```python
    field, draw = sim.scene(0, 128), jax.random.normal(jax.random.key(0), (128, 128))
    core = egljax.CellCalibrator.of(128, field.weight, psf=field.psf)
    rows = jax.jit(core)(field.image, field.weight, field.psf, draw)
    g1 = rows.weight @ rows.window_e[:, 0] / (rows.weight @ rows.response[:, 0, 0])
    ```

    There is a row for each place in the capacity. One with no detection has the flag NoSource,
    and zeros. If the capacity was too small, every row has the flag Overfull.
    """

    _setup: Setup
    _unit: float = field(metadata={"static": True})
    _noise_units: tuple[float, ...] = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        side: int,
        weight: Given,
        *,
        psf: Given,
        jacobian: Given = None,
        psf_oversampling: Given = None,
        noise_image: Given = None,
        noise_power: Given = None,
        window: float | None = None,
        capacity: int | None = None,
    ) -> "CellCalibrator":
        """Fix the windows and the bands' shares, from a typical weight and PSF.

        It sees no pixels, so it takes the stated noise as exact.

        Args:
            side: Of the cell, in pixels: a multiple of 8.
            psf: An image, or one for each band. The other arguments are ``calibrate_image``'s.
            capacity: The most peaks in a cell. By default, several times those of a deep field.
        """
        shape = (whole_number("side", side, 8, 8192),) * 2
        images = as_array(psf, "psf")
        count = len(images) if images.ndim == 3 else 1
        blank = np.broadcast_to(np.float32(0), (count, *shape))
        bands = read_images(
            blank,
            1.0 if weight is None else weight,
            psf=psf,
            psf_oversampling=psf_oversampling,
            noise_image=noise_image,
            noise_power=noise_power,
        )
        psfs = [band.typical_psf() for band in bands]
        setup = choose_setup(bands, psfs, read_frame(jacobian, count), window)
        if side % 8 or side <= 2 * setup.layout.margin:
            raise InputError(
                f"side must be a multiple of 8, above twice the margin of {setup.layout.margin}"
            )
        setup, unit = with_side(setup, side), min(band.typical_rms for band in bands)
        if capacity is not None:
            capacity = whole_number("capacity", capacity, 1, side**2)
            setup = replace(
                setup, layout=replace(setup.layout, capacity=capacity + -capacity % PAGE)
            )
        return cls(setup, unit, tuple(float(band.noise.unit) for band in bands))

    @property
    def margin(self) -> int:
        """Rows come from the pixels that lie at least this far inside the cell."""
        return self._setup.layout.margin

    def __call__(
        self, image: ArrayLike, weight: ArrayLike, psf: ArrayLike, draw: ArrayLike
    ) -> Calibration:
        """Measure a cell, (side, side) or (bands, side, side). ``draw`` is unit white noise."""
        refuse_if_forked()
        setup, side = self._setup, self._setup.layout.side
        shape = (len(self._noise_units), side, side)
        if np.shape(image)[-2:] != shape[1:] or not np.size(image) == np.size(draw) == np.prod(
            shape
        ):
            raise InputError(f"image and draw must both have the shape {shape[shape[0] == 1 :]}")
        image, draw = (jnp.reshape(jnp.asarray(values), shape) for values in (image, draw))
        weight = jnp.asarray(weight)
        weight = weight[:, None, None] if weight.ndim == 1 else weight
        usable = (weight > 0) & jnp.isfinite(weight) & jnp.isfinite(image)
        rms = np.reshape(self._noise_units, (-1, 1, 1)) / jnp.sqrt(jnp.where(usable, weight, 1))
        pixels = (jnp.where(usable, values / self._unit, 0) for values in (image, rms))
        cell = Cell(*(values.astype(jnp.float32) for values in (*pixels, draw)))

        psfs = jnp.broadcast_to(jnp.asarray(psf, jnp.float32), (len(image), *np.shape(psf)[-2:]))
        middles = np.tile((np.array(psfs.shape[:0:-1], np.float32) - 1) / 2, (len(image), 1))
        rows, _ = measure(cell, filters_of(psfs, jnp.asarray(middles), setup), setup)
        edge = jnp.minimum(rows.centroid + 0.5, side - 0.5 - rows.centroid).min(-1)
        own = edge >= self.margin
        flags = jnp.where(own, rows.flags, rows.flags & int(Flag.Overfull) | int(Flag.NoSource))
        rows = replace(in_unit(rows, self._unit), edge_distance=edge)
        rows = jax.tree.map(lambda values: jnp.where(own, values.T, values.dtype.type()).T, rows)
        return replace(rows, flags=flags)
