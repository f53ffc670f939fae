"""The command line."""

from sojourn.cli.app import main

__all__ = ["main"]
