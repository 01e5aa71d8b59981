"""Catalogues, read and written."""
