"""Compiling a CPU kernel with the XLA options that it needs, and calling it."""

import re
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.backend import get_compile_options
from jax.sharding import Sharding

_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Libraries cannot be called from inside a kernel, so XLA has to write the products itself.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
}
_NEEDS_A_LIBRARY = re.compile(r"stablehlo\.(scatter|sort|fft|custom_call|convolution)|chlo\.top_k")


class Kernel(NamedTuple):
    """A compiled program and the layout of its results."""

    executable: Any
    structure: Any
    shapes: list[tuple[int, ...]]

    @classmethod
    def compile(cls, lowered: jax.stages.Lowered, devices: tuple[Any, ...]) -> "Kernel | None":
        """A program made by ``one_by_one``, or None if this XLA cannot make it one kernel."""
        if _NEEDS_A_LIBRARY.search(program := lowered.as_text()):
            return None
        try:
            executable = devices[0].client.compile_and_load(program, devices, _options(devices))
        except jax.errors.JaxRuntimeError:
            return None
        results, structure = jax.tree.flatten(lowered.out_info)
        return cls(executable, structure, [result.shape for result in results])

    def stored(self, devices: tuple[Any, ...]) -> "Kernel":
        """The same in a form that can be pickled."""
        return self._replace(executable=devices[0].client.serialize_executable(self.executable))

    def loaded(self, devices: tuple[Any, ...]) -> "Kernel":
        """The reverse of ``stored``."""
        load = devices[0].client.deserialize_executable
        return self._replace(executable=load(self.executable, devices, _options(devices)))

    def run(self, arguments: list[jax.Array], sharding: Sharding) -> Any:
        """The results, which have the given sharding."""
        parts = self.executable.execute_sharded(arguments).disassemble_into_single_device_arrays()
        arrays = [
            jax.make_array_from_single_device_arrays(shape, sharding, own) if own[1:] else own[0]
            for shape, own in zip(self.shapes, parts, strict=True)
        ]
        return jax.tree.unflatten(self.structure, arrays)


def _options(devices: tuple[Any, ...]) -> Any:
    assignment = np.array([[device.id for device in devices]])
    options = get_compile_options(1, len(devices), assignment, env_options_overrides=_OPTIONS)
    options.executable_build_options.use_spmd_partitioning = len(devices) > 1
    options.executable_build_options.use_shardy_partitioner = len(devices) > 1
    # Short loops that LLVM unrolls are left unvectorised, and take twice as long to compile. No
    # Python name reaches this switch, so it is appended to the options' protocol buffer, as
    # executable_build_options (3) . debug_options (3) . xla_backend_extra_options (500).
    entry = _field(1, b"xla_cpu_disable_loop_unrolling") + _field(2, b"1")
    return options.ParseFromString(
        options.SerializeAsString() + _field(3, _field(3, _field(500, entry)))
    )


def _field(number: int, content: bytes) -> bytes:
    """One short, length-delimited field of a protocol buffer."""
    tag = number << 3 | 2
    return (
        bytes([tag] if tag < 128 else [tag & 127 | 128, tag >> 7]) + bytes([len(content)]) + content
    )
