"""Compiling a program for the CPU with the options that a kernel needs, and calling it."""

from functools import cache
from typing import Any

import jax
import numpy as np
from jax.extend.backend import get_compile_options

_OPTIONS: dict[str, str | int | bool] = {
    "xla_backend_optimization_level": 1,  # the code is as quick as at 3, and is made sooner
    "xla_cpu_prefer_vector_width": 512,
    # Libraries cannot be called from inside a kernel, so XLA has to write the products itself.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
}
_EXTRA_OPTIONS = {
    # Short loops that LLVM unrolls are left unvectorised, and take twice as long to compile.
    "xla_cpu_disable_loop_unrolling": "1",
    # Twelve running sums fit the registers of any processor, and make short code.
    "xla_llvm_ir_gemm_tile_size": "6:1:2*vectwidth",
}
#: All that decides the machine code, apart from the program and the machine.
SETTINGS = (_OPTIONS, _EXTRA_OPTIONS)


class Executable:
    """Machine code on one CPU device."""

    def __init__(self, code: str | bytes, device: jax.Device, kernel: bool) -> None:
        """Compile a program's text, or load what ``serialised`` gave."""
        client, options = device.client, _compile_options(device, kernel and isinstance(code, str))
        make = client.compile_and_load if isinstance(code, str) else client.deserialize_executable
        self._loaded, self._device = make(code, (device,), options), device

    def serialised(self) -> bytes:
        """The code, for a later run on the same kind of processor."""
        return self._loaded.client.serialize_executable(self._loaded)

    def __call__(self, arguments: list[jax.Array]) -> list[jax.Array]:
        arguments = [
            x if isinstance(x, jax.Array) else jax.device_put(x, self._device) for x in arguments
        ]
        results = self._loaded.execute_sharded(arguments).disassemble_into_single_device_arrays()
        return [shards[0] for shards in results]


@cache
def _known_options(device: jax.Device) -> dict[str, Any]:
    """XLA drops an option once its choice is gone, and refuses a name that it does not know."""
    nothing = jax.jit(lambda: None).lower()

    def accepted(options: dict[str, Any]) -> bool:
        try:
            nothing.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepted(_OPTIONS):
        return _OPTIONS
    return {name: value for name, value in _OPTIONS.items() if accepted({name: value})}


def _compile_options(device: jax.Device, kernel: bool) -> object:
    overrides = _known_options(device) if kernel else {}
    options = get_compile_options(1, 1, np.array([[device.id]]), env_options_overrides=overrides)
    if not kernel:
        return options
    # jit's compiler_options cannot set a map, and XLA_FLAGS would change the user's programs too.
    # It is executable_build_options (3) . debug_options (3) . xla_backend_extra_options (500).
    entries = b"".join(
        _field(500, _field(1, name.encode()) + _field(2, value.encode()))
        for name, value in _EXTRA_OPTIONS.items()
    )
    return options.ParseFromString(options.SerializeAsString() + _field(3, _field(3, entries)))


def _field(number: int, content: bytes) -> bytes:
    """A length-delimited field of a protocol buffer."""
    return _varint(number << 3 | 2) + _varint(len(content)) + content


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + _varint(value >> 7)
