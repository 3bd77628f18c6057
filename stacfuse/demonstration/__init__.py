"""The demo: a simulated season through the whole pipeline, scored against its known truth."""

from stacfuse.demonstration.season import run_demo

__all__ = ["run_demo"]
