"""Compiled code for the CPU: found in memory, then on disk, and only then made.

A program is traced by the thread that asks for it, and compiled or loaded by another. Its results'
shapes are known at once, so the next can be asked for meanwhile.
"""

import contextlib
import inspect
import os
import pickle
import threading
import zlib
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial, wraps
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from egljax.backend import cache, native
from egljax.backend.arrays import Maker
from egljax.backend.codegen import machine
from egljax.backend.forks import is_forked, refuse_if_forked
from egljax.backend.fusion import without_locations
from egljax.backend.notice import say_compiling

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def no_tracebacks() -> Iterator[None]:
    """Noting the source of each operation takes a quarter of the time, and is thrown away."""
    name = "jax_traceback_in_locations_limit"
    limit = jax.config.values[name]
    jax.config.update(name, 0)
    try:
        yield
    finally:
        jax.config.update(name, limit)


class Traced(NamedTuple):
    """A program before it is compiled."""

    text: str
    maker: Maker
    structure: PyTreeDef
    outputs: tuple[tuple[tuple[int, ...], np.dtype], ...]
    places: tuple[int, ...]  # the output that each leaf of the result is

    @classmethod
    def of(cls, function: Callable[..., PyTree], *arguments: PyTree) -> "Traced":
        """A function as StableHLO. Unlike lowering, exporting keeps every table inside it."""
        unplaced = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
        with no_tracebacks():
            whole = jax.export.export(jax.jit(function, keep_unused=True), platforms=["cpu"])(
                *unplaced
            )
        outputs = tuple((like.shape, like.dtype) for like in whole.out_avals)
        text = without_locations(whole.mlir_module())
        return cls(text, "plain", whole.out_tree, outputs, tuple(range(len(outputs))))


class Compiled(NamedTuple):
    """Machine code, which may still be on its way."""

    traced: Traced
    executable: Future[native.Executable | machine.Kernel]

    def __call__(self, *arguments: PyTree) -> PyTree:
        outputs = self.executable.result()(jax.tree.leaves(arguments))
        return self.traced.structure.unflatten(outputs[k] for k in self.traced.places)

    def blank(self, rows: int) -> PyTree:
        """Zeros in the shapes of a kernel's results."""
        kinds = self.traced.outputs
        zeros = [np.broadcast_to(np.zeros((), kind), (rows, *shape[1:])) for shape, kind in kinds]
        return self.traced.structure.unflatten(zeros[k] for k in self.traced.places)


_made: dict[Hashable, Compiled | Exception] = {}
_lock = threading.Lock()
_compilers = ThreadPoolExecutor(cores(), "egljax-compiler")


def compiled(
    what: Hashable,
    arguments: PyTree,
    trace: Callable[[], Traced],
    wait: bool = True,
    any_rows: bool = False,
) -> Compiled | Exception:
    """The code of ``what`` for arguments like these, or why it cannot be made.

    It is for the device of the first. With ``any_rows``, their first axes may have any length.
    """
    leaves, structure = jax.tree.flatten(arguments)
    (device,) = leaves[0].devices()
    shapes = tuple((leaf.shape[any_rows:], leaf.dtype) for leaf in leaves)
    key = (what, structure, shapes, jax.enable_x64.value)
    if is_forked() and not _runs_without_threads(_made.get((key, device))):
        refuse_if_forked()
    if (key, device) not in _made:
        with _lock:
            if (key, device) not in _made:
                _made[key, device] = _found_or_made(key, trace, device)
    code = _made[key, device]
    if isinstance(code, Compiled) and (wait or code.executable.done()):
        error = code.executable.exception()
        return error if isinstance(error, Exception) else code
    return code


def _runs_without_threads(code: Compiled | Exception | None) -> bool:
    """A generated kernel that is loaded needs nothing of XLA, so it serves a forked process too."""
    return isinstance(code, Compiled) and code.traced.maker == "own" and code.executable.done()


def program(
    function: Callable[Arguments, Result], static_argnames: tuple[str, ...] = ()
) -> Callable[Arguments, Result]:
    """``jax.jit``, but on a CPU a later process neither traces nor compiles it again."""
    jitted = jax.jit(function, static_argnames=static_argnames)
    signature = inspect.signature(function)

    @wraps(function)
    def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        refuse_if_forked()
        given = dict(signature.bind(*positional, **named).arguments)
        static = {name: given.pop(name) for name in static_argnames if name in given}
        given = jax.tree.map(lambda x: x if isinstance(x, jax.Array) else jax.device_put(x), given)
        if _on_one_cpu(jax.tree.leaves(given)):
            trace = partial(Traced.of, lambda given: jitted(**given, **static), given)
            code = compiled((function, tuple(static.items())), given, trace)
            if isinstance(code, Compiled):
                return code(given)
        return jitted(**given, **static)

    return call


def _on_one_cpu(arrays: list[jax.Array]) -> bool:
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        return False
    devices = {device for array in arrays for device in array.devices()}
    return [device.platform for device in devices] == ["cpu"]


def _found_or_made(
    key: object, trace: Callable[[], Traced], device: jax.Device
) -> Compiled | Exception:
    """Tracing takes seconds, so the source is looked up first, and only then the program."""
    by_source = cache.name_by_source(key)
    traced: Traced | NotImplementedError | None = None
    with cache.making(by_source):
        # An entry that cannot be loaded, whatever it raises, is only made again.
        with contextlib.suppress(Exception):
            traced = pickle.loads(zlib.decompress(cache.read(by_source) or b""))
        if traced is None:
            say_compiling(cache.cache_folder())
            try:
                traced = trace()
            except NotImplementedError as refusal:  # kept, since the source decides it
                traced = refusal
            except Exception as error:  # if the fault is the function's, plain jit raises it again
                return error
            with contextlib.suppress(pickle.PicklingError, AttributeError):
                cache.write(by_source, zlib.compress(pickle.dumps(traced), 1))
    if isinstance(traced, NotImplementedError):
        return traced
    if "lapack_" in traced.text:
        # JAX loads LAPACK only when it lowers a call to it; code from disk would crash without.
        jax.jit(jax.numpy.linalg.inv).lower(np.eye(2, dtype=np.float32))
    return Compiled(traced._replace(text=""), _compilers.submit(_executable, traced, device))


def _executable(traced: Traced, device: jax.Device) -> native.Executable | machine.Kernel:
    if traced.maker == "own":
        return _own_kernel(traced)
    kernel = traced.maker == "xla"
    name = cache.entry_name("kernel", traced.text, kernel and native.SETTINGS, device.id)
    with cache.making(name):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            if code := cache.read(name):
                return native.Executable(code, device, kernel)
        say_compiling(cache.cache_folder())
        executable = native.Executable(traced.text, device, kernel)
        cache.write(name, executable.serialised())
        return executable


def _own_kernel(traced: Traced) -> machine.Kernel:
    name = cache.entry_name("kernel", traced.text, machine.settings())
    with cache.making(name):
        if not (code := cache.read(name)):
            say_compiling(cache.cache_folder())
            cache.write(name, code := machine.object_code(traced.text))
    return machine.Kernel(code, traced.outputs)
