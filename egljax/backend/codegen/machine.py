"""LLVM's part: from a kernel's assembly to code for this processor, and calling that code."""

import ctypes
import itertools
import math
import os
import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from egljax.backend.codegen.memory import ALIGNMENT

#: A vector that begins in an array may be read to its end.
_SPARE = 128
_OLDEST = (0, 45)
_numbers = itertools.count()
_per_thread = threading.local()


def is_wanted() -> bool:
    """Whether the generator can run here, and EGLJAX_KERNELS=xla has not turned it off."""
    return os.environ.get("EGLJAX_KERNELS") != "xla" and is_installed()


@cache
def is_installed() -> bool:
    """Whether a recent llvmlite is there. Numba may have brought an older one."""
    try:
        import llvmlite

        version = tuple(map(int, llvmlite.__version__.split(".")[:2]))
    except (ImportError, AttributeError, ValueError):
        return False
    return os.name == "posix" and version >= _OLDEST


@cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@cache
def _features() -> str:
    return _llvm().get_host_cpu_features().flatten()


def vector_width() -> int:
    """How many numbers the code works on at once."""
    return 16 if "+avx512f" in _features() else 8


def settings() -> tuple[object, ...]:
    """All that decides the code, apart from the assembly."""
    return _llvm().llvm_version_info, _llvm().get_host_cpu_name(), _features()


def _target() -> Any:
    llvm = _llvm()
    target = llvm.Target.from_default_triple()
    return target.create_target_machine(
        llvm.get_host_cpu_name(), _features(), opt=2, reloc="pic", codemodel="small"
    )


def object_code(assembly: str) -> bytes:
    """Machine code. The assembly is already as it should be, so no pass rewrites it."""
    with _llvm().create_context() as context, _llvm().parse_assembly(assembly, context) as module:
        module.verify()
        return _target().emit_object(module)


@cache
def _linker() -> Any:
    """JITLink keeps code near its tables. The older linker aborts once memory is fragmented."""
    return _llvm().create_lljit_compiler(use_jit_link=True)


class Loaded:
    """Machine code in memory, with the shape and type of each result of one row."""

    def __init__(self, code: bytes, outputs: Sequence[tuple[tuple[int, ...], np.dtype]]) -> None:
        library = _llvm().JITLibraryBuilder().add_object_img(code).add_current_process()
        library.export_symbol("kernel").export_symbol("scratch_size")
        self._library = library.link(_linker(), f"kernel{next(_numbers)}")
        signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
        self._function = signature(self._library["kernel"])
        self._scratch = ctypes.c_int64.from_address(self._library["scratch_size"]).value
        self._outputs = outputs
        self._strides = [math.prod(shape) * dtype.itemsize for shape, dtype in outputs]

    def __call__(self, count: int, given: Sequence[Any]) -> list[np.ndarray]:
        """The results of the first ``count`` rows, or of one if all arguments are shared."""
        arguments = [np.ascontiguousarray(array) for array in given]
        rows = min(count, max(map(len, arguments)))
        if any(1 != len(array) < rows for array in arguments):
            raise ValueError(f"an argument has fewer than {rows} rows")
        sizes = [rows * stride + -(rows * stride) % ALIGNMENT for stride in self._strides]
        *starts, end = itertools.accumulate(sizes, initial=0)
        room = _aligned(end)
        pairs = zip(self._outputs, starts, strict=True)
        results = [np.ndarray((rows, *shape), dtype, room, at) for (shape, dtype), at in pairs]
        first = room.ctypes.data
        places = [x.ctypes.data for x in arguments] + [first + start for start in starts]
        strides = [x.nbytes // len(x) if len(x) > 1 else 0 for x in arguments] + self._strides
        table = np.array(places + strides, np.int64)
        if len(getattr(_per_thread, "scratch", ())) <= self._scratch:
            _per_thread.scratch = _aligned(self._scratch)
        self._function(rows, table.ctypes.data, _per_thread.scratch.ctypes.data)
        return results


def _aligned(size: int) -> np.ndarray:
    room = np.empty(size + _SPARE + ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % ALIGNMENT :]
