"""The data of a batch: checked once, then cut into padded chunks as they are needed."""

from typing import Any

import numpy as np

from egljax.basis.expansion import Expansion
from egljax.basis.packing import order_of
from egljax.batch.arguments import Argument, Core, Dense, read_argument, read_images, read_weight
from egljax.batch.buckets import Bucket, padded_shape, sort_into_buckets
from egljax.errors import InputError
from egljax.observe.psf import PsfImage
from egljax.solver import settings as limits
from egljax.solver.foreign import as_array, own_weight, within_float32
from egljax.solver.observation import Observation, Pixels
from egljax.solver.search import Rules


class Source:
    """The data arguments of ``fit``. No pixel is read until its chunk is asked for."""

    def __init__(
        self,
        image: Any,
        weight: Any,
        *,
        psf: Any,
        jacobian: Any,
        offset: Any,
        sky: Any,
        gain: Any,
        guess: Any,
        psf_oversampling: float,
        noise: Any,
        noise_power: Any,
    ) -> None:
        self.images, self.census, self.single = read_images(image)
        self.buckets = sort_into_buckets(self.images, self.census) if len(self.census) else []

        def read(name: str, value: Any, core: Core) -> Any:
            return None if value is None else read_argument(name, value, core, self.census)

        self.weight: Argument | None = None
        weight = own_weight(image) if weight is None else weight
        if weight is not None:
            self.weight, self.weight_images = read_weight(weight, self.images, self.census)
        self.jacobian = read("jacobian", np.eye(2) if jacobian is None else jacobian, (2, 2))
        self.offset = read("offset", np.zeros(2) if offset is None else offset, (2,))
        self.sky, self.gain = read("sky", sky, ()), read("gain", gain, ())
        self.noise = read("noise", noise, (None, None))
        self.noise_power = read("noise_power", noise_power, (None, None))
        self.oversampling = limits.real_number("psf_oversampling", psf_oversampling, 0.1, 100)
        self.psf = self.expansion = None
        if isinstance(psf, list) and psf and all(isinstance(one, Expansion) for one in psf):
            psf = Expansion._make(map(list, zip(*psf, strict=True)))
        if isinstance(psf, Expansion):
            cores: list[Core] = [(None,), (), (2,)]
            parts = zip(Expansion._fields, psf, cores, strict=True)
            self.expansion = [read(f"psf.{name}", value, core) for name, value, core in parts]
            lengths = {
                n for k in range(len(self.census)) for (n,) in self.expansion[0].shapes(k, 1)
            }
            self.coefficients = max(lengths, default=1)
            for length in lengths:
                limits.whole_number("the PSF's order", order_of(length), 0, limits.MAX_ORDER)
        else:
            self.psf = read("psf", psf, (None, None))
        self.guess = _read_guess(guess, len(self.census))
        self.psf_shapes = [padded_shape(self.psf, b) if self.psf else () for b in self.buckets]
        if self.noise_power is not None and not isinstance(self.noise_power, Dense):
            shapes = {s for k in range(len(self.census)) for s in self.noise_power.shapes(k, 1)}
            if len(shapes) > 1:
                raise InputError("the power spectra in noise_power must all have one shape")

    def __len__(self) -> int:
        return len(self.census)

    def pixels_per_object(self, number: int) -> int:
        """How many pixels of image and PSF an object of a bucket has."""
        bucket, psf = self.buckets[number], self.psf_shapes[number]
        own_psf = 0 if self.psf is None or self.psf.shared else np.prod(psf)
        return int(bucket.exposures * (np.prod(bucket.stamp) + own_psf))

    def chunk(
        self, number: int, which: np.ndarray, rows: int, rules: Rules, dtype: np.dtype
    ) -> Observation:
        """Some objects of a bucket, in arrays of ``rows`` rows, or of one where they are shared."""
        bucket = self.buckets[number]
        exposures = bucket.exposures

        def finish(values: np.ndarray, shared: bool) -> Any:
            shared = shared and len(values) == 1
            if len(values) == (1 if shared else rows) and values.dtype == dtype:
                return np.ascontiguousarray(values)
            filled = np.zeros((1 if shared else rows, *values.shape[1:]), dtype)
            with np.errstate(over="ignore"):
                filled[: len(which)] = values
            return filled

        def take(argument: Argument, core: tuple[int, ...], fill: float, small: bool = True) -> Any:
            values = argument.take(which, exposures, core, fill)
            return finish(values, argument.shared and not small)

        image = self.images.take(which, exposures, bucket.stamp, np.nan)
        unused = np.arange(exposures) >= self.census.exposures[which, None]
        if unused.any():
            image[unused] = np.nan
        weight: Any = None
        unit = np.ones(1)
        if self.weight is not None:
            core = bucket.stamp if self.weight_images else ()
            weight, unit = within_float32(self.weight.take(which, exposures, core, 0.0))
            weight = finish(weight if core else weight[..., None, None], False)
        pixels = Pixels(
            image=finish(image, False),
            weight=weight,
            weight_unit=finish(unit, False),
            extent=finish(self.images.extents(which, exposures), False),
            jacobian=take(self.jacobian, (2, 2), 0.0),
            offset=take(self.offset, (2,), 0.0),
            sky=take(self.sky, (), 0.0),
            gain=take(self.gain, (), 1.0),
        )
        psf: Any = None
        if self.expansion is not None:
            cores = [(self.coefficients,), (), (2,)]
            psf = Expansion(*(take(*pair, 0.0) for pair in zip(self.expansion, cores, strict=True)))
        elif self.psf is not None:
            origin = (self.psf.extents(which, exposures) - 1) / 2
            psf = PsfImage(
                take(self.psf, self.psf_shapes[number], 0.0, small=False),
                finish(origin, self.psf.shared),
                finish(np.full((1, exposures), self.oversampling), self.psf.shared),
            )
        noise, power = (
            given and take(given, _noise_shape(given, bucket), np.nan, small=False)
            for given in (self.noise, self.noise_power)
        )
        guess = finish(self.guess[which] if len(self.guess) > 1 else self.guess, False)
        return Observation(pixels, guess, psf, noise, power, Rules(*(r[None] for r in rules)))


def _noise_shape(noise: Argument, bucket: Bucket) -> tuple[int, ...]:
    # One noise image for all may be a whole CCD's, and a power spectrum cannot be padded.
    if isinstance(noise, Dense) or noise.name == "noise_power":
        return noise.shapes(0, 1)[0]
    return padded_shape(noise, bucket)


def _read_guess(guess: Any, count: int) -> np.ndarray:
    """Rows of (x, y, σ, e1, e2), with NaN for what is to be found."""
    rows = np.atleast_2d(as_array((np.nan, np.nan) if guess is None else guess, "guess"))
    if rows.ndim != 2 or rows.shape[1] not in (2, 3, 5) or len(rows) not in (1, count):
        raise InputError(
            f"guess must be (x, y[, sigma[, e1, e2]]), for all or for each of {count} objects, "
            f"not of shape {np.shape(guess)}"
        )
    return np.pad(rows.astype(float), ((0, 0), (0, 5 - rows.shape[1])), constant_values=np.nan)
