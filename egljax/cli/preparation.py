"""What the command does to stamps before the fit, and what it says about that."""

import warnings
from collections import defaultdict

import numpy as np

from egljax.cli.read_options import ReadOptions
from egljax.cli.show import counted
from egljax.cli.stamp_options import StampOptions
from egljax.data.observations import Observations
from egljax.data.stacks import Ragged, Stack, compact, plane_of
from egljax.data.stamp_noise import StampNoise
from egljax.errors import InputWarning
from egljax.io.stamps.stamp_chunk import StampChunk
from egljax.psf.pedestal import find_pedestals

#: A chunk with fewer objects takes the verdict on the noise of the one before it.
_FEWEST_JUDGED = 128


class Preparation:
    """Subtracts the sky and checks the noise of chunk after chunk, and tallies what it found."""

    def __init__(self, options: StampOptions, reading: ReadOptions) -> None:
        self._stamps = _Pedestals("stamp", "--sky", options.sky)
        self._psfs = _Pedestals("PSF image", "--psf-sky", reading.psf_sky)
        self._options = options
        self._noise: StampNoise | None = None
        #: The first verdict that found anything.
        self._amiss: StampNoise | None = None

    def observations(self, chunk: StampChunk) -> Observations:
        """The chunk's data, ready to be fitted."""
        data = chunk.observations
        ready = {"image": self._stamps.subtracted(data.image, data.weight)}
        if isinstance(data.psf, np.ndarray | Ragged):
            ready["psf"] = self._psfs.subtracted(data.psf, None)
        changed = {name: stack for name, stack in ready.items() if stack is not getattr(data, name)}
        data = data.replace(**changed) if changed else data
        if not self._options.noise_check:
            return data
        if self._noise is None or len(data) >= _FEWEST_JUDGED:
            self._noise = StampNoise.of(data)
        if self._amiss is None and [*self._noise.faults(), *self._noise.correlations()]:
            self._amiss = self._noise
        return self._noise.applied(data, weights=self._options.noise_rms is None)

    def meta(self) -> dict[str, object]:
        """What was made of the noise, for the catalogue's header."""
        noise = self._amiss or StampNoise({}, ())
        mended = any(noise.faults()) and self._options.noise_rms is None
        return {"WGTFIXED": mended, "NOISECOR": any(noise.correlations())}

    def warn(self) -> None:
        """Name the pedestals that were removed, and those that were left, and what the noise is."""
        self._stamps.warn()
        self._psfs.warn()
        if self._amiss is None:
            return
        undo = "--no-noise-check takes the weights as they are, and the noise as white"
        faults, said = "; ".join(self._amiss.faults()), []
        if faults and self._options.noise_rms is not None:
            faults = faults.replace("the weights say", "--noise-rms says")
            said.append(f"{faults}, so errors and mean shears will be wrong: leave out --noise-rms")
        elif faults:
            said.append(f"{faults}, so the weights were set by the sky: {undo}")
        if correlations := "; ".join(self._amiss.correlations()):
            said.append(f"{correlations}, which the results allow for: {undo}")
        for message in said:
            warnings.warn(message, InputWarning, stacklevel=2)


class _Pedestals:
    def __init__(self, noun: str, option: str, declared: float | None) -> None:
        self._noun, self._option, self._declared = noun, option, declared
        self._removed: list[np.ndarray] = []
        self._left: list[np.ndarray] = []

    def subtracted(self, stamps: Stack, weights: Stack | None) -> Stack:
        """The same stack if nothing was taken from it. What is shared is judged once."""
        if isinstance(stamps, Ragged):
            return self._from_each(stamps, weights)
        assert isinstance(stamps, np.ndarray)
        own = compact(stamps)
        planes, usable = own.reshape(-1, *own.shape[2:]), None
        if isinstance(weights, Ragged):
            usable = np.array([[one > 0 for one in row] for row in weights])
        elif weights is not None:
            usable = np.asarray(weights) > 0
        if usable is not None:
            usable = np.broadcast_to(usable, own.shape).reshape(planes.shape)
        levels = self._levels(planes, usable).reshape(*own.shape[:2], 1, 1).astype(own.dtype)
        return np.broadcast_to(own - levels, stamps.shape) if levels.any() else stamps

    def _from_each(self, stamps: Ragged, weights: Stack | None) -> Ragged:
        rows, by_shape = [list(row) for row in stamps], defaultdict(list)
        for row, images in enumerate(rows):
            for exposure, image in enumerate(images):
                by_shape[image.shape].append((row, exposure))
        changed = False
        for shape, places in by_shape.items():
            usable = None
            if weights is not None:
                own = (plane_of(weights, row, k) for row, k in places)
                usable = np.array([np.broadcast_to(weight > 0, shape) for weight in own])
            levels = self._levels(np.array([rows[row][k] for row, k in places]), usable)
            for index in np.flatnonzero(levels):
                (row, k), changed = places[index], True
                rows[row][k] = rows[row][k] - float(levels[index])
        return Ragged(rows) if changed else stamps

    def _levels(self, planes: np.ndarray, usable: np.ndarray | None) -> np.ndarray:
        if self._declared is not None:
            return np.full(len(planes), self._declared)
        found = find_pedestals(planes, usable)
        # A stamp that is blank all round is judged by the border of what it has.
        for index in np.flatnonzero(~np.isfinite(planes[:, 0, 0] + planes[:, -1, -1])):
            known = np.isfinite(planes[index]) & (True if usable is None else usable[index])
            box = np.ix_(known.any(1), known.any(0))
            inner = find_pedestals(planes[index][box], known[box])
            for member, value in zip(found, inner, strict=True):
                member[index] = value
        self._removed.append(found.level[found.certain])
        self._left.append(found.level[found.suspected])
        return np.where(found.certain, found.level, 0)

    def warn(self) -> None:
        messages = (
            (self._removed, "removed a pedestal of {level} from {some}, judged by the border"),
            (self._left, "{some} may sit on a pedestal of {level}, too unclear to remove"),
        )
        for found, words in messages:
            levels = np.concatenate([np.zeros(0), *found])
            if levels.size:
                low, high = (f"{level:.5g}" for level in (levels.min(), levels.max()))
                level = low if low == high else f"about {np.median(levels):.4g} ({low} to {high})"
                said = words.format(level=level, some=counted(levels.size, self._noun))
                advice = f"give {self._option} to set the level yourself, or {self._option} 0"
                warnings.warn(f"{said}: {advice}", InputWarning, stacklevel=2)
