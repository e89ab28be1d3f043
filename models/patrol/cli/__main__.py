"""python -m ddro_models.patrol.cli, for when the scripts folder is not on PATH."""

from ddro_models.patrol.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
