"""Whole images: one module for each kind of file."""
