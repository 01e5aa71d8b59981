"""A CPU's schedule: one object after another, inside a single compiled kernel.

An object's data then stay in the core's cache, it takes only the steps that it needs, and its
result is the same to the last bit in any batch. XLA would otherwise launch each of a fit's
hundreds of small operations as a kernel of its own.
"""

import contextlib
import logging
import pickle
import re
import threading
import warnings
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from egljax.backend import cache, native
from egljax.backend.arrays import in_kernel
from egljax.backend.fusion import as_one_kernel

#: Says, at the level INFO, when code is being compiled.
log = logging.getLogger("egljax.compiling")

_NEEDS_A_LIBRARY = re.compile(r"stablehlo\.(scatter|sort|custom_call|convolution)|chlo\.top_k")


class SlowPathWarning(RuntimeWarning):
    """A fit could not be compiled as one kernel. It is still right, but slower."""


class Kernel(NamedTuple):
    """A compiled loop over rows, and the layout of its results."""

    executable: native.Executable
    structure: PyTreeDef

    def __call__(self, count: Array, data: PyTree) -> PyTree:
        return self.structure.unflatten(self.executable(jax.tree.leaves((count, data)))[:-1])


def rows_of(tree: PyTree) -> int:
    """The number of rows in a chunk, some of whose arrays are shared."""
    return max(len(leaf) for leaf in jax.tree.leaves(tree))


_kernels: dict[Hashable, Kernel | None] = {}
_lock = threading.Lock()
_warned = False


def kernel_for(
    function: Callable[..., PyTree], static: tuple[Hashable, ...], count: Array, data: PyTree
) -> Kernel | None:
    """function(*static, *row) for the first ``count`` rows. None if it cannot be one kernel."""
    leaves, structure = jax.tree.flatten(data)
    (device,) = count.devices()
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = (function, static, structure, shapes, device.id, jax.config.values["jax_enable_x64"])
    if key not in _kernels:
        with _lock:
            if key not in _kernels:
                trace = partial(_lowered, partial(function, *static), count, data)
                _kernels[key] = _found_or_made(key, trace, device)
    return _kernels[key]


def _found_or_made(
    key: object, trace: Callable[[], tuple[str, PyTreeDef]], device: jax.Device
) -> Kernel | None:
    """Tracing takes seconds, so the source is looked up first, and only then the program."""
    by_source = cache.name_by_source(native.SETTINGS, key)
    with cache.making(by_source):
        # An entry that cannot be loaded, whatever it raises, is only made again.
        with contextlib.suppress(Exception):
            name, structure = pickle.loads(cache.read(by_source) or b"")
            return Kernel(native.Executable(cache.read(name) or b"", device), structure)
        program, structure = trace()
        if "stablehlo.fft" in program:
            return None  # the library's own transform is the fast path
        try:
            name, executable = _compiled(program, device)
        except Exception as error:  # whatever a later JAX raises, the tiled schedule is right
            _warn_of_slow_path(error)
            return None
        cache.write(by_source, pickle.dumps((name, structure)))
        return Kernel(executable, structure)


def _compiled(program: str, device: jax.Device) -> tuple[str, native.Executable]:
    if found := _NEEDS_A_LIBRARY.search(program):
        raise ValueError(f"{found[0]} needs a library")
    program = as_one_kernel(program)
    name = cache.entry_name("kernel", program, native.SETTINGS, device.id)
    with cache.making(name):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            if code := cache.read(name):
                return name, native.Executable(code, device)
        log.info("Compiling for these settings and sizes; the code is kept for later runs.")
        executable = native.Executable(program, device)
        cache.write(name, executable.serialised())
        return name, executable


def _warn_of_slow_path(error: Exception) -> None:
    global _warned
    if not _warned:
        cause = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        message = (
            f"JAX {jax.__version__} cannot compile the fit as one CPU kernel ({cause}). "
            "The results are right, but take two to three times as long."
        )
        warnings.warn(message, SlowPathWarning, stacklevel=1)
        _warned = True


def _lowered(function: Callable[..., PyTree], count: Array, data: PyTree) -> tuple[str, PyTreeDef]:
    """The loop over rows as StableHLO, and the layout of its results."""
    leaves, structure = jax.tree.flatten(data)
    results = []

    @jax.jit  # traced once, for its shapes and for the loop
    def one(index: Array, leaves: list[Array]) -> list[Array]:
        row = [
            x[0] if len(x) == 1 else jax.lax.dynamic_index_in_dim(x, index, 0, False)
            for x in leaves
        ]
        values, layout = jax.tree.flatten(function(*structure.unflatten(row)))
        results.append(layout)
        return values

    def loop(count: Array, leaves: list[Array]) -> list[Array]:
        def store(index: Array, whole: list[Array]) -> list[Array]:
            write = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
            return list(map(write, whole, one(index, leaves)))

        shapes, rows = one.eval_shape(count, leaves), rows_of(leaves)
        blank = [jnp.zeros((rows, *like.shape), like.dtype) for like in shapes]
        count = jnp.minimum(count, rows)
        # XLA aborts on a kernel with an argument that it does not read.
        read = sum(leaf.ravel()[0].astype(jnp.float32) for leaf in leaves)
        return [*jax.lax.fori_loop(jnp.int32(0), count, store, blank), jnp.reshape(read, 1)]

    # Unlike lowering, exporting keeps every table inside the program.
    with in_kernel(True):
        unplaced = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (count, leaves))
        exported = jax.export.export(jax.jit(loop, keep_unused=True), platforms=["cpu"])(*unplaced)
    return exported.mlir_module(), results[0]
