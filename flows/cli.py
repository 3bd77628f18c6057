"""The command line's earlier address."""

from stacfuse.cli import main

__all__ = ["main"]
