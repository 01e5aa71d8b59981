"""All that knows about XLA: how code becomes a fast kernel, and where kernels are kept."""
