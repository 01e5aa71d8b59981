"""Programs on whole arrays, which XLA compiles as usual and a later process loads from disk.

JAX's persistent cache would trace each of them again, and is a setting of the whole process.
"""

import contextlib
import functools
import inspect
import pickle
import threading
import uuid
from collections.abc import Callable, Hashable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from egljax.backend import cache
from egljax.backend.forks import refuse_if_forked

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_made: dict[Hashable, Callable[..., PyTree] | None] = {}
_lock = threading.Lock()


def program(
    function: Callable[Arguments, Result], static_argnames: tuple[str, ...] = ()
) -> Callable[Arguments, Result]:
    """``jax.jit``, but on a CPU a later process neither traces nor compiles it again."""
    jitted = jax.jit(function, static_argnames=static_argnames)
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        refuse_if_forked()
        given = dict(signature.bind(*positional, **named).arguments)
        static = {name: given.pop(name) for name in static_argnames if name in given}
        leaves, structure = jax.tree.flatten(given)
        leaves = [x if isinstance(x, jax.Array) else jax.device_put(x) for x in leaves]

        def plain(*leaves: jax.Array) -> Result:
            return jitted(**jax.tree.unflatten(structure, leaves), **static)

        if (device := _only_cpu(leaves)) is None:
            return plain(*leaves)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = (function, tuple(static.items()), structure, shapes, jax.enable_x64.value)
        if (key, device) not in _made:
            # If the function is at fault, plain jit raises the error again.
            with _lock, contextlib.suppress(Exception):
                if (key, device) not in _made:
                    _made[key, device] = _found_or_made(key, plain, leaves, device)
        return (_made.setdefault((key, device), None) or plain)(*leaves)

    return call


def _only_cpu(arrays: list[jax.Array]) -> jax.Device | None:
    """The CPU that holds all the arrays, unless they are traced or lie elsewhere."""
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return None
    devices = {device for array in arrays for device in array.devices()}
    return devices.pop() if [device.platform for device in devices] == ["cpu"] else None


def _found_or_made(
    key: object, function: Callable[..., PyTree], leaves: list[jax.Array], device: jax.Device
) -> Callable[..., PyTree]:
    """Tracing takes seconds, so the source is looked up first, and only then the program."""
    # Code that JAX has loaded from its persistent cache is broken if it is saved again. Under a
    # name of its own, the program is never found there.
    unique = f"program_{uuid.uuid4().hex}"

    @functools.cache
    def lowered() -> tuple[jax.stages.Lowered, PyTreeDef]:
        # Unlike lowering, exporting keeps every table inside the program, where it can be saved.
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        exported = jax.export.export(jax.jit(function), platforms=["cpu"])(*shapes)

        def flat(*leaves: jax.Array) -> list[jax.Array]:
            return jax.tree.leaves(exported.call(*leaves))

        flat.__name__ = unique
        here = jax.device_put(0, device).sharding
        placed = [jax.ShapeDtypeStruct(like.shape, like.dtype, sharding=here) for like in shapes]
        return jax.jit(flat).lower(*placed), exported.out_tree

    def described() -> tuple[str, PyTreeDef, bool]:
        text = lowered()[0].as_text().replace(unique, "")
        return cache.entry_name("program", text, device.id), lowered()[1], "lapack_" in text

    def load(content: bytes) -> jax.stages.Compiled:
        if calls_lapack:
            # JAX loads LAPACK only when it lowers a call to it; code from disk would crash without.
            jax.jit(jax.numpy.linalg.inv).lower(np.eye(2, dtype=np.float32))
        code, given, results = pickle.loads(content)
        return serialize_executable.deserialize_and_load(
            code, given, results, device.client, [device]
        )

    def dump(compiled: jax.stages.Compiled) -> bytes:
        return pickle.dumps(serialize_executable.serialize(compiled))

    name, structure, calls_lapack = cache.kept(cache.name_by_source(key, device.id), described)
    compiled = cache.kept(name, lambda: lowered()[0].compile(), dump, load)
    return lambda *leaves: structure.unflatten(compiled(*leaves))
