"""``python -m egljax`` is the ``egljax`` command."""

from egljax.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
