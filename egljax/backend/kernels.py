"""A CPU's kernels, each a loop over objects: found in memory, then on disk, and only then made.

In a kernel an object's data stay in the core's cache, it takes only the steps that it needs, and
its result is the same to the last bit in any batch. A function is traced by the thread that asks
for it, and compiled by another. Its results' shapes are known at once, so the next can be asked for
meanwhile. What the generator cannot make is left to plain ``jax.jit``.
"""

import functools
import pickle
import threading
import warnings
import zlib
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from egljax.backend import cache
from egljax.backend.arrays import Tree, in_kernel, over_rows, rows_of
from egljax.backend.codegen import Unsupported, machine
from egljax.backend.forks import is_forked, refuse_if_forked
from egljax.backend.threads import cores

#: So many objects are vmapped together on a CPU, where there is no kernel.
CPU_MINIBATCH = 16


class SlowPathWarning(RuntimeWarning):
    """A step could not be compiled as a kernel. Its results are still right, but come later."""


class _Source(NamedTuple):
    """A kernel before it is compiled."""

    assembly: str
    structure: PyTreeDef  # of the result
    outputs: tuple[tuple[tuple[int, ...], np.dtype], ...]  # shapes and types, for one row
    places: tuple[int, ...]  # the output that each leaf of the result is


class Kernel(NamedTuple):
    """A function of one object, as machine code that may still be on its way."""

    source: _Source
    code: Future[machine.Loaded]

    def __call__(self, count: int, data: PyTree) -> PyTree:
        """The results for the first ``count`` rows. An array of one row is shared by all."""
        return self._results(self.code.result()(count, jax.tree.leaves(data)))

    def zeros(self, rows: int) -> PyTree:
        """Zeros in the shapes of the results, which need not wait for the code."""
        kinds = self.source.outputs
        return self._results([np.broadcast_to(np.zeros((), t), (rows, *s)) for s, t in kinds])

    def _results(self, outputs: list[np.ndarray]) -> PyTree:
        return self.source.structure.unflatten(outputs[k] for k in self.source.places)


_made: dict[Hashable, Kernel | Exception] = {}
_lock = threading.Lock()
_compilers = ThreadPoolExecutor(cores(), "egljax-compiler")
_warned = False


def kernel_for(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], data: PyTree, wait: bool = True
) -> Kernel | None:
    """The kernel of function(*static, *row) for rows like those of ``data``, or None."""
    if not machine.is_wanted():
        return None
    leaves, structure = jax.tree.flatten(data)
    shapes = tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
    key = (function, static, structure, shapes, jax.enable_x64.value)
    kernel = _made.get(key)
    # Code that is loaded needs no thread of XLA's, so it serves a forked process too.
    if is_forked() and not (isinstance(kernel, Kernel) and kernel.code.done()):
        refuse_if_forked()
    if kernel is None:
        with _lock:
            if key not in _made:
                _made[key] = _found_or_made(key, functools.partial(function, *static), data)
        kernel = _made[key]
    if isinstance(kernel, Exception):
        warn_of_slow_path(kernel)
        return None
    if (wait or kernel.code.done()) and (error := kernel.code.exception()):
        warn_of_slow_path(error)
        return None
    return kernel


def without_kernel(
    function: Callable[..., Tree],
    static: tuple[Hashable, ...],
    count: int,
    data: PyTree,
    device: jax.Device | None = None,
) -> Tree:
    """function(*static, *row) for the first ``count`` rows, by plain ``jax.jit`` on a CPU."""
    refuse_if_forked()
    count, device = min(count, rows_of(data)), device or jax.local_devices(backend="cpu")[0]

    def minibatch(first: int) -> Tree:
        rows = np.minimum(first + np.arange(CPU_MINIBATCH), count - 1)
        part = jax.tree.map(lambda leaf: leaf[rows] if len(leaf) > 1 else leaf, data)
        return jax.device_get(_vmapped(function, static)(*jax.device_put(part, device)))

    parts = map(minibatch, range(0, count, CPU_MINIBATCH))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)


@functools.cache
def _vmapped(function: Callable[..., Tree], static: tuple[Hashable, ...]) -> Callable[..., Tree]:
    return jax.jit(over_rows(functools.partial(function, *static)))


def warn_of_slow_path(error: BaseException) -> None:
    """Say why plain JAX serves, once in a process."""
    global _warned
    if not _warned:
        fault = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        cause = (
            f"does not handle {error}" if isinstance(error, Unsupported) else f"failed ({fault})"
        )
        message = (
            f"With JAX {jax.__version__}, the CPU's code generator {cause}. "
            "The results are right, but take about ten times as long."
        )
        warnings.warn(message, SlowPathWarning, stacklevel=1)
        _warned = True


def _found_or_made(
    key: object, function: Callable[..., PyTree], data: PyTree
) -> Kernel | Exception:
    """Tracing takes seconds, so the source code is looked up first, and only then the assembly."""

    def generate() -> _Source | Unsupported:
        try:
            return _generated(function, data)
        except Unsupported as refusal:  # kept on disk, since the source code decides it
            return refusal

    try:
        source = cache.kept(
            cache.name_by_source(key),
            generate,
            dump=lambda made: zlib.compress(pickle.dumps(made), 1),
            load=lambda content: pickle.loads(zlib.decompress(content)),
        )
    except Exception as fault:  # if it is the function's own, plain jit raises it again
        return fault
    if isinstance(source, Unsupported):
        return source
    return Kernel(source._replace(assembly=""), _compilers.submit(_loaded, source))


def _generated(function: Callable[..., PyTree], data: PyTree) -> _Source:
    from egljax.backend.codegen.module import assembly

    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data)
    with in_kernel(True):
        jaxpr, like = jax.make_jaxpr(function, return_shape=True)(*row)
    if [x.dtype for x in jaxpr.in_avals] != [x.dtype for x in jax.tree.leaves(row)]:
        raise Unsupported("64-bit arguments without jax.enable_x64")
    text, places = assembly(jaxpr, machine.vector_width())
    kinds = dict(zip(places, jaxpr.out_avals, strict=True)).values()
    return _Source(text, jax.tree.structure(like), tuple((x.shape, x.dtype) for x in kinds), places)


def _loaded(source: _Source) -> machine.Loaded:
    name = cache.entry_name("kernel", source.assembly, machine.settings())
    code = cache.kept(name, lambda: machine.object_code(source.assembly), bytes, bytes)
    return machine.Loaded(code, source.outputs)
