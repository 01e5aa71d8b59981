"""All that knows about compilers: how code becomes a fast kernel, and where kernels are kept."""
