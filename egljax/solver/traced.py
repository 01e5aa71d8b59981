"""The fit of one object under JAX's transforms. On a CPU its searches run in ``fit``'s kernels."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from egljax.backend.arrays import rows_of
from egljax.backend.codegen import machine
from egljax.backend.detour import by_kernels
from egljax.backend.programs import cores
from egljax.backend.threads import lasting_threads
from egljax.basis.packing import size
from egljax.observe.psf import PsfImage
from egljax.solver.implicit import Recorded, differentiable, run_to_precision
from egljax.solver.observation import Observation
from egljax.solver.pipeline import measure
from egljax.solver.result import FitResult
from egljax.solver.runner import OneObject, Runner
from egljax.solver.search import Search, Stage
from egljax.solver.serial import SIDES, Serial, chunk_rows, shares
from egljax.solver.settings import Settings

#: So few objects have kernels of their own, since clearing a full chunk would take far longer.
_FEW = 4


@partial(jax.jit, static_argnums=0)
def fit_one(settings: Settings, given: Observation) -> FitResult:
    """The result, with derivatives of any order."""
    return _result(settings, given)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _result(settings: Settings, given: Observation) -> FitResult:
    """Only a derivative needs the record of each search, which ``fit``'s kernels do not keep."""
    return _search(settings, False, given)[0][0]


@_result.defjvp
def _result_jvp(
    settings: Settings, primals: tuple[Observation], tangents: tuple[Observation]
) -> tuple[FitResult, FitResult]:
    fit = partial(differentiable, partial(measure, settings), partial(_search, settings, True))
    return jax.jvp(lambda given: fit(given)[0][0], primals, tangents)


class _Idle(OneObject):
    """Finds no root, but gives results of the right shapes, and is soon traced."""

    def solve(self, stage: Stage, data: PyTree, search: Search) -> Search:
        return search


def _search(settings: Settings, record: bool, given: Observation) -> Recorded:
    def steps(runner: Runner, given: Observation, polish: bool = True) -> Recorded:
        double = given.pixels.image.dtype == np.float64
        if not (record or double):
            return measure(settings, runner, given), []
        return run_to_precision(partial(measure, settings), runner, given, double and polish)

    like = jax.eval_shape(partial(steps, _Idle(), polish=False), given)
    return by_kernels(partial(steps, OneObject()), partial(_on_host, settings, steps), like, given)


def _on_host(
    settings: Settings, steps: Callable[..., Recorded], device: jax.Device, given: Observation
) -> Recorded:
    """Rows of objects, in chunks laid out as ``fit`` lays them, so that the two share kernels."""
    given, count = _padded(given), rows_of(given)
    image, psf = given.pixels.image, given.psf
    own_psf = psf.image[0].size if isinstance(psf, PsfImage) and rows_of(psf) > 1 else 0
    rows = chunk_rows(image[0].size + own_psf, size(settings.order), image.itemsize)
    rows = min(rows, _FEW) if count <= _FEW else rows

    def run(share: slice) -> Recorded:
        length = share.stop - share.start

        def cut(leaf: np.ndarray) -> np.ndarray:
            if len(leaf) > 1 and (length == rows or machine.is_wanted()):
                return leaf[share]
            filled = np.zeros((rows, *leaf.shape[1:]), leaf.dtype)
            filled[:length] = leaf[share] if len(leaf) > 1 else leaf
            return filled

        def unless_shared(part: PyTree) -> PyTree:
            return part if part is None or rows_of(part) == 1 else jax.tree.map(cut, part)

        pixels, guess = jax.tree.map(cut, (given.pixels, given.guess))
        chunk = given._replace(
            pixels=pixels, guess=guess, psf=unless_shared(psf), noise=unless_shared(given.noise)
        )
        with jax.enable_x64(image.dtype == np.float64):
            used = jax.device_put(np.int32(length), device)
            found = Serial(used, rows).perform(partial(steps, given=chunk))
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

    pixels, psf = given.pixels, given.psf
    if pixels.weight is not None and pixels.weight.shape[2:] != (1, 1):
        whole = np.broadcast_to(pixels.weight, pixels.weight.shape[:2] + pixels.image.shape[2:])
        pixels = pixels._replace(weight=square(whole, 0))
    if isinstance(psf, PsfImage):
        psf = psf._replace(image=square(psf.image, 0))
    return given._replace(pixels=pixels._replace(image=square(pixels.image, np.nan)), psf=psf)
