"""All that knows about XLA."""
