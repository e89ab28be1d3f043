"""The ddro-patrol command. Only `main` is public."""

from ddro_models.patrol.cli.entry import main

__all__ = ["main"]
