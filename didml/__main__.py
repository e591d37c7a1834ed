"""``python -m didml``."""

from didml.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
