"""``Observations``: the data of any number of objects, checked once."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import jax
import numpy as np

from egljax.basis.expansion import Expansion
from egljax.data.arguments import (
    NOISE_FORMS,
    StampPsf,
    UsablePixels,
    check_sizes,
    read_bands,
    read_guess,
    read_noise,
    read_psf,
)
from egljax.data.foreign import Given, Numbers, is_array, own_weight, read_frames, unwrap
from egljax.data.stacks import (
    BatchShape,
    Ragged,
    Stack,
    read_images,
    read_numbers,
    read_stack,
    read_weight,
    rows_of,
)
from egljax.errors import InputError
from egljax.noise.model import Noise

#: The keywords that ``replace`` takes over from the members of the same names.
_KEPT = (
    "image",
    "weight",
    "psf",
    "psf_oversampling",
    "jacobian",
    "offset",
    "sky",
    "flux_scale",
    "guess",
)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False, repr=False, eq=False)
class Observations:
    """The stamps of any number of objects, with all that is known about them. It is a pytree.

    Pass it to ``fit`` or ``calibrate`` in place of their data arguments, which are also its own.
    ``observations[i]`` is one object, for ``fit_stamp``, and ``jax.vmap`` maps over the objects.
    Shapes and sizes are checked when it is made; no stamp or weight is read until it is measured.
    A noise image or spectrum is reduced to a level and a correlation at once.

    Each member has the axes (objects, exposures) first, and ``guess`` has (objects). What was
    given once for all is a view, not a copy. Images of mixed sizes stay lists.

    ```python
    stamps = sim.simulate(0, sim.exponential(3.0), psf=sim.moffat(3.0), snr=50)
    data = egljax.Observations(**stamps.data)
    fit, cal = egljax.fit(data), egljax.calibrate(data)
    ```

    Args:
        correlation: The noise's autocorrelation, as an image with odd sides and zero lag in the
            middle. Unlike ``noise_image``, it leaves each pixel the variance of its ``weight``.
        bands: The names that ``band`` may hold, in the order wanted for the fluxes. By default
            those that it does hold, as they first come.
    """

    image: Stack
    """The stamps' pixels."""
    noise: Noise
    """Each exposure's inverse variances, and its correlation with 1 at zero lag."""
    psf_model: StampPsf
    """Each exposure's PSF, with its oversampling."""
    jacobian: Numbers
    """2×2, from pixels to the world."""
    offset: Numbers
    """The pixel at the world's origin."""
    sky: Numbers
    """A pixel's value is sky + flux_scale × flux."""
    flux_scale: Numbers
    """Counts for each unit of flux."""
    guess: Numbers
    """(x, y, sigma, e1, e2), with NaN for what is to be found."""
    band: Numbers | None
    """Each exposure's place in ``bands``, as a float so that ``jax.grad`` takes the whole."""
    bands: tuple[str, ...] = field(metadata={"static": True})
    """The names of the bands."""

    def __init__(
        self,
        image: Given,
        weight: Given = None,
        *,
        psf: Given = None,
        jacobian: Given = None,
        offset: Given = None,
        sky: Given = None,
        flux_scale: Given = None,
        guess: Given = None,
        psf_oversampling: Given = None,
        noise_image: Given = None,
        noise_power: Given = None,
        correlation: Given = None,
        band: Given = None,
        bands: Sequence[str] | None = None,
    ) -> None:
        images, batch, single = read_images(image)
        check_sizes("stamp", images)
        weight = own_weight(image) if weight is None else weight
        weights = None if weight is None else read_weight(weight, images, batch)
        psfs = read_psf(psf, psf_oversampling, batch)
        frames = read_frames(image, psf, batch)
        if jacobian is None:
            jacobian, offset = frames.jacobian, frames.offset if offset is None else offset
        if psf_oversampling is None and frames.psf_oversampling is not None:
            psfs = read_psf(frames.psf or psf, frames.psf_oversampling, batch)
        forms = dict(zip(NOISE_FORMS, (noise_image, noise_power, correlation), strict=True))

        def numbers(name: str, value: Given, default: np.ndarray, fill: float = 0) -> Numbers:
            given = default if value is None else value
            return read_numbers(name, given, default.shape, batch, fill)

        band, bands = read_bands(band, bands, batch)
        members = {
            "image": images,
            "noise": read_noise(weights, batch, **forms),
            "psf_model": psfs,
            "jacobian": numbers("jacobian", jacobian, np.eye(2)),
            "offset": numbers("offset", offset, np.zeros(2)),
            "sky": numbers("sky", sky, np.zeros(())),
            "flux_scale": numbers("flux_scale", flux_scale, np.ones(()), fill=1),
            "guess": read_guess(guess, len(images)),
            "band": band,
            "bands": bands,
        }
        vars(self).update(members)
        if single:
            vars(self).update(vars(self[0]))

    @property
    def single(self) -> bool:
        """Whether it is one object, with no axis of objects."""
        return self.guess.ndim == 1

    @property
    def weight(self) -> Stack | None:
        """The weights as they were given. One number for an exposure is an image of one pixel."""
        own = self.noise.inverse_variance
        return own.weight if isinstance(own, UsablePixels) else own

    @property
    def weight_is_mask(self) -> bool:
        """Whether the weights only mark the usable pixels, beside a noise image or spectrum."""
        return isinstance(self.noise.inverse_variance, UsablePixels)

    @property
    def correlation(self) -> Numbers | None:
        """The noise's autocorrelations, with 1 at zero lag; or None for white noise."""
        return self.noise.correlation

    @property
    def psf(self) -> Stack | Expansion | None:
        """The PSF's images or expansion."""
        return self.psf_model.profile

    @property
    def psf_oversampling(self) -> Numbers:
        """PSF pixels per image pixel."""
        return self.psf_model.oversampling

    def __len__(self) -> int:
        if self.single:
            raise TypeError("the observations of one object have no length")
        return len(self.guess)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, which: int | slice | Sequence[int] | np.ndarray | None) -> Self:
        """The objects that numpy would pick. None gives one object its axis of objects."""
        if which is None and self.single:
            return self._mapped(lambda stack: stack if isinstance(stack, Ragged) else stack[None])
        rows = np.arange(len(self))[which]
        some = self._mapped(lambda stack: rows_of(stack, np.atleast_1d(rows)))
        if np.ndim(rows):
            return some
        if isinstance(some.image, Ragged):
            # Arrays are as long as the longest list of exposures.
            used = (0, slice(len(some.image[0])))
            one = some._mapped(lambda stack: stack if isinstance(stack, Ragged) else stack[used])
            vars(one)["guess"] = some.guess[0]
            return one
        return some._mapped(lambda stack: stack if isinstance(stack, Ragged) else stack[0])

    def replace(self, **changes: Given) -> "Observations":
        """A copy with some arguments changed, and checked again.

        A new noise image, spectrum or correlation takes the place of whichever it had.
        """
        many = self[None] if self.single else self
        if isinstance(many.image, Ragged):
            most, guess = max(map(len, many.image), default=1), many.guess
            many = many._mapped(lambda x: x if isinstance(x, Ragged) else x[:, :most])
            vars(many)["guess"] = guess
        own: dict[str, Any] = {name: getattr(many, name) for name in _KEPT}
        if many.band is not None and "band" not in changes:
            own |= {"band": np.array(self.bands)[np.asarray(many.band, int)], "bands": self.bands}
        own |= _as_one_object(changes) if self.single else changes
        made = Observations(**own)
        single, made = self.single or made.single, made[None] if made.single else made
        source = NOISE_FORMS[:2] if many.weight_is_mask else NOISE_FORMS[2:]
        if (
            many.correlation is not None
            and made.correlation is None
            and not changes.keys() & source
        ):
            lags = read_stack("correlation", many.correlation, batch_of(made))
            made = _with_noise(made, correlation=lags)
            made = with_noise_level(made, many.noise.unit) if many.weight_is_mask else made
        return made[0] if single else made

    def with_measured_noise(self) -> "Observations":
        """A copy whose weights and correlations are those of the sky around the objects.

        Weights that the sky bears out are kept. Others are rescaled, or read as the variances or
        errors that they are. It pools each band's stamps, so it is best done once for all.
        """
        from egljax.data.stamp_noise import StampNoise

        return StampNoise.of(self).applied(self)

    def __repr__(self) -> str:
        if not hasattr(self.guess, "ndim"):
            return object.__repr__(self)
        parts = ["one object" if self.single else f"{len(self)} objects"]
        parts.append(f"exposures: {self.sky.shape[-1]}")
        parts += [f"bands: {' '.join(self.bands)}"] * bool(self.bands)
        parts.append("no PSF" if self.psf is None else "with PSFs")
        return f"<Observations of {', '.join(parts)}>"

    def _mapped(self, function: Callable) -> Self:
        return jax.tree.map(function, self, is_leaf=lambda node: isinstance(node, Ragged))

    def tree_flatten(self) -> tuple[tuple[object, ...], tuple[str, ...]]:
        """The arrays, and the names of the bands, for JAX."""
        return tuple(getattr(self, member.name) for member in fields(self)[:-1]), self.bands

    @classmethod
    def tree_unflatten(cls, bands: tuple[str, ...], members: Sequence[object]) -> Self:
        """The observations with these members, unchecked, for JAX."""
        made = object.__new__(cls)
        names = (member.name for member in fields(cls))
        vars(made).update(zip(names, (*members, bands), strict=True))
        return made


def of_many(image: Given, **data: Given) -> Observations:
    """The data arguments of ``fit`` as one object. Those beside an ``Observations`` change it."""
    if not isinstance(image, Observations):
        return Observations(image, **data)  # type: ignore[arg-type]
    changes = {name: v for name, v in data.items() if v is not None}
    return image.replace(**changes) if changes else image


def of_one(image: Given, **data: Given) -> Observations:
    """The data arguments of ``fit_stamp``, whose first axis is of exposures, as one object."""
    if not isinstance(image, Observations):
        return Observations(**_as_one_object(data | {"image": image}))[0]  # type: ignore[arg-type]
    if not image.single and len(image) != 1:
        raise InputError(
            f"these are the observations of {len(image)} objects: pick one, vmap, or use `fit`"
        )
    return of_many(image if image.single else image[0], **data)


def _as_one_object(data: dict[str, Given]) -> dict[str, Given]:
    data = dict(data)
    if (image := data.get("image")) is not None:
        pixels = unwrap(image)
        if is_array(pixels) and len(pixels.shape) not in (2, 3):
            raise InputError(f"image must be (H, W) or (exposures, H, W), not {pixels.shape}")
        data["image"] = image[None] if isinstance(image, jax.Array) else [image]
    for name in ("weight", "psf", *NOISE_FORMS):
        value = data.get(name)
        listed = isinstance(value, list | tuple) and not isinstance(value, Expansion) and value
        if listed and len(getattr(unwrap(value[0]), "shape", ())) == 2:  # type: ignore[index]
            data[name] = [value]
    return data


def with_noise_level(data: Observations, rms: Given) -> Observations:
    """A batch whose exposures have this σ in a pixel, and whose weights only mark usable pixels."""
    unit = read_numbers("the noise level", rms, (), batch_of(data), fill=1)
    return _with_noise(data, inverse_variance=UsablePixels(data.weight), unit=unit)


def _with_noise(data: Observations, **members: object) -> Observations:
    changed = copy.copy(data)
    vars(changed)["noise"] = data.noise._replace(**members)
    return changed


def batch_of(data: Observations) -> BatchShape:
    """How many exposures each object of a batch has."""
    count, most = data.sky.shape
    if isinstance(data.image, Ragged):
        return BatchShape(np.array([len(row) for row in data.image], int), True, most)
    return BatchShape(np.broadcast_to(most, count), True, most)
