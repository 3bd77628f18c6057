"""The earlier address of the Prefect flows, which deployments may still name."""

from stacfuse.deployments import run_flow, update_flow

__all__ = ["run_flow", "update_flow"]
