"""Compiling the steps of a batch fit, and keeping them between runs."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

# XLA's own choices suit large arrays: narrow vectors, and library calls for small reductions.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


def enable_compilation_cache() -> None:
    """Keep compiled code on disk, in EGLJAX_CACHE or else the user's cache folder."""
    if jax.config.jax_compilation_cache_dir is None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        folder = Path(os.environ.get("EGLJAX_CACHE") or Path(home, "egljax"))
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # a read-only home costs only time
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@cache
def _options(platform: str) -> dict[str, Any]:
    """The tuning options that this version of XLA knows."""
    known = {}
    for name, value in _CPU_OPTIONS.items() if platform == "cpu" else ():
        try:
            jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), jnp.float32)).compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def compile_for(platform: str, work: Callable[..., Any], key: Any) -> Callable[..., Any]:
    """``work``, compiled on its first call for each set of shapes."""
    tuned = jax.jit(work, compiler_options=_options(platform))

    def call(count: Any, data: Any) -> Any:
        # Options belong to the outermost jit, so a caller that traces gets the plain function.
        return work(count, data) if isinstance(count, jax.core.Tracer) else tuned(count, data)

    return call
