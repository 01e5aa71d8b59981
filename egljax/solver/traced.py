"""The fit of one object under JAX's transforms. On a CPU its searches run in ``fit``'s kernels."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from egljax.backend.arrays import rows_of
from egljax.backend.callback import by_kernels
from egljax.backend.threads import cores, lasting_threads
from egljax.basis.packing import size
from egljax.data.settings import Settings
from egljax.observe.psf import PsfImage
from egljax.solver.implicit import Recorded, differentiable, run_to_precision
from egljax.solver.observation import Observation
from egljax.solver.pipeline import measure
from egljax.solver.result import FitResult
from egljax.solver.runner import SIDES, OneObject, Runner, Serial, chunk_rows, shares
from egljax.solver.search import Search, Stage


@partial(jax.jit, static_argnums=0)
def fit_one(settings: Settings, given: Observation) -> FitResult:
    """One object's fit, with derivatives of any order."""
    return _result(settings, given)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _result(settings: Settings, given: Observation) -> FitResult:
    """The fit alone. Only a derivative needs the record of searches, which ``fit`` drops."""
    return _search(settings, False, given)[0][0]


@_result.defjvp
def _result_jvp(
    settings: Settings, primals: tuple[Observation], tangents: tuple[Observation]
) -> tuple[FitResult, FitResult]:
    fit = partial(differentiable, partial(measure, settings), partial(_search, settings, True))
    return jax.jvp(lambda given: fit(given)[0][0], primals, tangents)


class _ShapesOnly(OneObject):
    """Finds no root, but gives results of the right shapes, and is soon traced."""

    def solve(self, stage: Stage, data: PyTree, search: Search) -> Search:
        return search


def _search(settings: Settings, record: bool, given: Observation) -> Recorded:
    def steps(runner: Runner, given: Observation, polish: bool = True) -> Recorded:
        double = given.pixels.image.dtype == np.float64
        if not (record or double):
            return measure(settings, runner, given), []
        return run_to_precision(partial(measure, settings), runner, given, double and polish)

    like = jax.eval_shape(partial(steps, _ShapesOnly(), polish=False), given)
    return by_kernels(partial(steps, OneObject()), partial(_on_host, settings, steps), like, given)


def _on_host(
    settings: Settings, steps: Callable[..., Recorded], device: jax.Device, given: Observation
) -> Recorded:
    """Rows of objects, in chunks laid out as ``fit`` lays them, so that the two share kernels."""
    given, count = _padded(given), rows_of(given)
    image, psf = given.pixels.image, given.psf
    own_psf = psf.image[0].size if isinstance(psf, PsfImage) and rows_of(psf) > 1 else 0
    rows = chunk_rows(image[0].size + own_psf, size(settings.order), image.itemsize)

    def run(share: slice) -> Recorded:
        length = share.stop - share.start

        def cut(leaf: np.ndarray) -> np.ndarray:
            return leaf[share] if len(leaf) > 1 else leaf

        chunk = jax.tree.map(cut, given)
        with jax.enable_x64(image.dtype == np.float64):
            found = Serial(length, device=device).perform(partial(steps, given=chunk))
        return jax.tree.map(
            lambda x: np.broadcast_to(np.asarray(x)[:length], (length, *x.shape[1:])), found
        )

    parts = list(lasting_threads("callback", cores()).map(run, shares(count, rows, cores())))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def _padded(given: Observation) -> Observation:
    def square(images: PyTree, fill: float) -> PyTree:
        shape = images.shape[2:]
        side = next(side for side in SIDES if side >= max(shape))
        if shape == (side, side):
            return images
        return np.pad(
            images, [(0, 0), (0, 0), *((0, side - n) for n in shape)], constant_values=fill
        )

    pixels, psf, noise = given.pixels, given.psf, given.noise
    if (weight := noise.inverse_variance) is not None and weight.shape[2:] != (1, 1):
        whole = np.broadcast_to(weight, weight.shape[:2] + pixels.image.shape[2:])
        noise = noise._replace(inverse_variance=square(whole, 0))
    if isinstance(psf, PsfImage):
        psf = psf._replace(image=square(psf.image, 0))
    pixels = pixels._replace(image=square(pixels.image, np.nan))
    return given._replace(pixels=pixels, psf=psf, noise=noise)
