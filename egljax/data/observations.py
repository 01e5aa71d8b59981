"""``Observations``: the data of any number of objects, checked once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from egljax.basis.expansion import Expansion
from egljax.basis.packing import order_of
from egljax.data import limits
from egljax.data.foreign import Given, Numbers, as_array, is_array, own_weight, unwrap
from egljax.data.galsim_frames import read_frames
from egljax.data.stacks import (
    Census,
    Ragged,
    Stack,
    is_shared,
    read_images,
    read_numbers,
    read_stack,
    read_weight,
    rows_of,
    shapes_of,
)
from egljax.errors import InputError

#: The defaults that are not None.
_PLAIN = {"sky": 0.0, "psf_oversampling": 1.0}


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False, repr=False, eq=False)
class Observations:
    """The stamps of any number of objects, with all that is known about them. It is a pytree.

    Pass it to ``fit`` or ``calibrate`` in place of their data arguments, which are also its own.
    ``observations[i]`` is one object, for ``fit_stamp``, and ``jax.vmap`` maps over the objects.
    Shapes and sizes are checked when it is made; no pixel is read until it is measured.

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
    """The pixels."""
    weight: Stack | None
    """Inverse variances. One number for an exposure is an image of one pixel."""
    psf: Stack | Expansion | None
    """Images or an expansion."""
    jacobian: Numbers
    """From pixels to the world."""
    offset: Numbers
    """The pixel at the world's origin."""
    sky: Numbers
    """A pixel's value is sky + flux_scale × flux."""
    flux_scale: Numbers
    """Counts for each unit of flux."""
    guess: Numbers
    """(x, y, sigma, e1, e2), with NaN for what is to be found."""
    psf_oversampling: Numbers
    """PSF pixels per image pixel."""
    noise_image: Stack | None
    """Images of pure noise."""
    noise_power: Stack | None
    """Power spectra of the noise."""
    correlation: Stack | None
    """Autocorrelations of the noise."""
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
        sky: Given = 0.0,
        flux_scale: Given = None,
        guess: Given = None,
        psf_oversampling: Given = 1.0,
        noise_image: Given = None,
        noise_power: Given = None,
        correlation: Given = None,
        band: Given = None,
        bands: Sequence[str] | None = None,
    ) -> None:
        images, census, single = read_images(image)
        _check_sizes("stamp", images)
        weight = own_weight(image) if weight is None else weight
        psfs = _read_psf(psf, census)
        frames = read_frames(image, psf, census)
        if jacobian is None:
            jacobian, offset = frames.jacobian, frames.offset if offset is None else offset
        if frames.psf_oversampling is not None and _is_default(psf_oversampling, 1.0):
            psf_oversampling = frames.psf_oversampling
            psfs = psfs if frames.psf is None else Ragged(frames.psf)

        def numbers(name: str, value: Given, default: np.ndarray) -> Numbers:
            return read_numbers(name, default if value is None else value, default.shape, census)

        band, bands = _read_bands(band, bands, census)
        members = {
            "image": images,
            "weight": None if weight is None else read_weight(weight, images, census),
            "psf": psfs,
            "jacobian": numbers("jacobian", jacobian, np.eye(2)),
            "offset": numbers("offset", offset, np.zeros(2)),
            "sky": numbers("sky", sky, np.zeros(())),
            "flux_scale": read_numbers(
                "flux_scale", 1.0 if flux_scale is None else flux_scale, (), census, fill=1
            ),
            "guess": _read_guess(guess, len(images)),
            "psf_oversampling": _read_oversampling(psf_oversampling, census),
            **_read_noise(
                census, noise_image=noise_image, noise_power=noise_power, correlation=correlation
            ),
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

    def __len__(self) -> int:
        if self.single:
            raise TypeError("the observations of one object have no length")
        return len(self.guess)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, which: int | slice | Sequence[int] | np.ndarray | None) -> Self:
        """Some objects, as numpy would pick them. None gives one object its axis of objects."""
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
        """A copy with some arguments changed, and checked again."""
        many, changes = self[None] if self.single else self, changes
        own = {name: value for name, value in vars(many).items() if name not in changes}
        if isinstance(many.image, Ragged):
            most = max(map(len, many.image), default=1)
            own = {name: _first_exposures(name, value, most) for name, value in own.items()}
        if "band" in changes:
            own.pop("bands", None)
        elif many.band is not None:
            own["band"] = np.array(self.bands)[np.asarray(own["band"]).astype(int)]
        own |= _as_one_object(changes) if self.single else changes
        return Observations(**own)[0] if self.single else Observations(**own)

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
        """For JAX."""
        return tuple(getattr(self, member.name) for member in fields(self)[:-1]), self.bands

    @classmethod
    def tree_unflatten(cls, bands: tuple[str, ...], members: Sequence[object]) -> Self:
        """For JAX. It checks nothing."""
        made = object.__new__(cls)
        names = (member.name for member in fields(cls))
        vars(made).update(zip(names, (*members, bands), strict=True))
        return made


def of_many(image: Given, **data: Given) -> Observations:
    """From the data arguments of ``fit``. Those given beside an ``Observations`` change it."""
    if not isinstance(image, Observations):
        return Observations(image, **data)  # type: ignore[arg-type]
    changes = {name: v for name, v in data.items() if not _is_default(v, _PLAIN.get(name))}
    return image.replace(**changes) if changes else image


def of_one(image: Given, **data: Given) -> Observations:
    """From the data arguments of ``fit_stamp``, in which the first axis is that of exposures."""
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
    for name in ("weight", "psf", "noise_image", "noise_power", "correlation"):
        value = data.get(name)
        listed = isinstance(value, list | tuple) and not isinstance(value, Expansion) and value
        if listed and len(getattr(unwrap(value[0]), "shape", ())) == 2:  # type: ignore[index]
            data[name] = [value]
    return data


def _first_exposures(name: str, value: object, count: int) -> object:
    if name in ("guess", "bands"):
        return value
    return jax.tree.map(
        lambda stack: stack[:, :count] if isinstance(stack, np.ndarray | jax.Array) else stack,
        value,
        is_leaf=lambda node: isinstance(node, Ragged),
    )


def _is_default(value: Given, default: float | None) -> bool:
    return value is None or (isinstance(value, int | float) and value == default)


def _check_sizes(noun: str, images: Stack) -> None:
    if not isinstance(images, Ragged):
        if len(images):
            limits.check_size(f"each {noun}", *images.shape[1:])
        return
    first: dict[tuple[int, ...], int] = {}
    for index, row in enumerate(images):
        for shape in [image.shape for image in row] or [(0, 0)]:
            first.setdefault((len(row), *shape), index)
    for sizes, index in first.items():
        limits.check_size(f"{noun} {index}", *sizes)


def _read_psf(psf: Given, census: Census) -> Stack | Expansion | None:
    if isinstance(psf, list) and psf and all(isinstance(one, Expansion) for one in psf):
        psf = Expansion._make(map(list, zip(*psf, strict=True)))
    if isinstance(psf, Expansion):
        b = read_numbers("psf.b", psf.b, (None,), census)
        limits.whole_number("the PSF's order", order_of(b.shape[-1]), 0, limits.MAX_ORDER)
        sigma = read_numbers("psf.sigma", psf.sigma, (), census)
        return Expansion(b, sigma, read_numbers("psf.eta", psf.eta, (2,), census))
    if psf is None:
        return None
    images = read_stack("psf", psf, census)
    _check_sizes("PSF", images)
    return images


def _read_oversampling(value: Given, census: Census) -> Numbers:
    factors = read_numbers("psf_oversampling", 1.0 if value is None else value, (), census, fill=1)
    if isinstance(factors, np.ndarray) and factors.size:
        distinct = factors[:1] if is_shared(factors) else factors
        for extreme in (distinct.min(), distinct.max()):
            limits.real_number("psf_oversampling", float(extreme), 0.1, 100)
    return factors


def _read_noise(census: Census, **models: Given) -> dict[str, Stack | None]:
    named = [name for name, value in models.items() if value is not None]
    if len(named) > 1:
        raise InputError(f"give {named[0]} or {named[1]}, not both")
    stacks: dict[str, Stack | None] = dict.fromkeys(models)
    for name in named:
        stacks[name] = stack = read_stack(name, models[name], census)
        rows = range(len(stack) if isinstance(stack, Ragged) else 1)
        shapes = {shape for index in rows for shape in shapes_of(stack, index)}
        if any(0 in shape for shape in shapes):
            raise InputError(f"{name} is empty")
        if name == "noise_image" and len(shapes) > 1:
            _check_sizes("noise image", stack)
        elif len(shapes) > 1:
            raise InputError(f"the images in {name} must all have one shape")
        if name == "correlation" and any(side % 2 == 0 for shape in shapes for side in shape):
            raise InputError("correlation must have odd sides, with zero lag in the middle")
    return stacks


def _read_guess(guess: Given, count: int) -> Numbers:
    given = as_array((np.nan, np.nan) if guess is None else guess, "guess")
    arrays = jnp if isinstance(given, jax.core.Tracer) else np
    rows = arrays.atleast_2d(arrays.asarray(given) * 1.0)
    if rows.ndim != 2 or rows.shape[1] not in (2, 3, 5) or len(rows) not in (1, count):
        raise InputError(
            f"guess must be (x, y[, sigma[, e1, e2]]), for all or for each of {count} objects, "
            f"not of shape {given.shape}"
        )
    padded = arrays.pad(rows, ((0, 0), (0, 5 - rows.shape[1])), constant_values=np.nan)
    return arrays.broadcast_to(padded, (count, 5))


def _read_bands(
    band: Given, bands: Sequence[str] | None, census: Census
) -> tuple[Numbers | None, tuple[str, ...]]:
    """Each exposure's place among the names, and the names."""
    if band is None:
        if bands:
            raise InputError("bands lists the names in band, which was not given")
        return None, ()
    places = {name: k for k, name in enumerate(dict.fromkeys(map(_name, bands or ())))}

    def numbered(value: object) -> object:
        if isinstance(value, np.ndarray | jax.Array):
            value = value.tolist()
        if isinstance(value, list | tuple):
            return [numbered(entry) for entry in value]
        if bands is not None and _name(value) not in places:
            raise InputError(f"the band {_name(value)!r} is not among {', '.join(places)}")
        return float(places.setdefault(_name(value), len(places)))

    numbers = numbered(band)
    if len(places) > limits.MAX_BANDS:
        raise InputError(f"there are {len(places)} bands, and the limit is {limits.MAX_BANDS}")
    return read_numbers("band", numbers, (), census), tuple(places)


def _name(band: object) -> str:
    return (band.decode(errors="replace") if isinstance(band, bytes) else str(band)).strip()
