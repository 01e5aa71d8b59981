"""All that knows about compilers: how code becomes a fast kernel, and where kernels are kept."""

from egljax.backend import forks  # noqa: F401  # it must be watching before a fork
