"""Compiled code for the CPU: found in memory, then on disk, and only then made."""

import contextlib
import inspect
import pickle
import threading
from collections.abc import Callable, Hashable
from functools import partial, wraps
from typing import NamedTuple, ParamSpec, TypeVar

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from egljax.backend import cache, native
from egljax.backend.fusion import without_locations
from egljax.backend.notice import say_compiling

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Compiled(NamedTuple):
    """Machine code, and the layout of its results."""

    executable: native.Executable
    structure: PyTreeDef


class Recipe(NamedTuple):
    """How to make a program."""

    trace: Callable[[], tuple[str, PyTreeDef]]
    finish: Callable[[str], tuple[str, bool]]  # the text to compile, and whether it is a kernel
    refused: Callable[[Exception], None]


_made: dict[Hashable, Compiled | None] = {}
_lock = threading.Lock()


def compiled(what: Hashable, arguments: PyTree, recipe: Recipe) -> Compiled | None:
    """The code of ``what`` for arguments like these. None if this JAX cannot make it."""
    leaves, structure = jax.tree.flatten(arguments)
    (device,) = leaves[0].devices()
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    key = (what, structure, shapes, device.id, jax.config.values["jax_enable_x64"])
    if key not in _made:
        with _lock:
            if key not in _made:
                _made[key] = _found_or_made(key, recipe, device)
    return _made[key]


def exported(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[str, PyTreeDef]:
    """A function as StableHLO. Unlike lowering, exporting keeps every table inside it."""
    unplaced = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
    result = jax.export.export(jax.jit(function, keep_unused=True), platforms=["cpu"])(*unplaced)
    return result.mlir_module(), result.out_tree


def program(
    function: Callable[Arguments, Result], static_argnames: tuple[str, ...] = ()
) -> Callable[Arguments, Result]:
    """``jax.jit``, but on a CPU a later process neither traces nor compiles it again."""
    jitted, signature = (
        jax.jit(function, static_argnames=static_argnames),
        inspect.signature(function),
    )

    @wraps(function)
    def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        given = dict(signature.bind(*positional, **named).arguments)
        static = {name: given.pop(name) for name in static_argnames if name in given}
        given = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), given)
        leaves = jax.tree.leaves(given)
        if not _on_one_cpu(leaves):
            return jitted(**given, **static)
        trace = partial(exported, lambda given: jitted(**given, **static), given)
        recipe = Recipe(trace, lambda text: (without_locations(text), False), lambda _: None)
        code = compiled((function, tuple(static.items())), given, recipe)
        if code is None:
            return jitted(**given, **static)
        return code.structure.unflatten(code.executable(leaves))

    return call


def _on_one_cpu(arrays: list[jax.Array]) -> bool:
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return False
    devices = {device for array in arrays for device in array.devices()}
    return [device.platform for device in devices] == ["cpu"]


def _found_or_made(key: object, recipe: Recipe, device: jax.Device) -> Compiled | None:
    """Tracing takes seconds, so the source is looked up first, and only then the program."""
    by_source = cache.name_by_source(native.SETTINGS, key)
    with cache.making(by_source):
        # An entry that cannot be loaded, whatever it raises, is only made again.
        with contextlib.suppress(Exception):
            name, kernel, structure = pickle.loads(cache.read(by_source) or b"")
            return Compiled(native.Executable(cache.read(name) or b"", device, kernel), structure)
        say_compiling(cache.cache_folder())
        try:
            text, structure = recipe.trace()
            text, kernel = recipe.finish(text)
            name = cache.entry_name("kernel", text, kernel and native.SETTINGS, device.id)
            executable = _executable(name, text, device, kernel)
        except Exception as error:  # if the fault is the function's own, plain jit raises it again
            recipe.refused(error)
            return None
        with contextlib.suppress(pickle.PicklingError, AttributeError):
            cache.write(by_source, pickle.dumps((name, kernel, structure)))
        return Compiled(executable, structure)


def _executable(name: str, text: str, device: jax.Device, kernel: bool) -> native.Executable:
    with cache.making(name):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            if code := cache.read(name):
                return native.Executable(code, device, kernel)
        executable = native.Executable(text, device, kernel)
        cache.write(name, executable.serialised())
        return executable
