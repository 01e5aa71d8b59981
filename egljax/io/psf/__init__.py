"""PSF models: one module for each format."""
