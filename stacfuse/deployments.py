"""The Prefect flows, as entry points that work whatever else is called ``flows`` where a worker runs."""

from typing import Any

from prefect import flow, get_run_logger

import stacfuse
from stacfuse._neighbours import claim_names

claim_names()

from flows.prefect_flows import run_flow, update_flow  # noqa: E402

__all__ = ["anomalies_flow", "run_flow", "seasons_flow", "update_flow"]


@flow(name="stacfuse-seasons", persist_result=False)
def seasons_flow(result: str, out: str, more: dict[str, Any] | None = None) -> None:
    """Publish the season maps of a result.

    Args:
        result: The folder or URL of a fused result.
        out: Where to publish.
        more: Any other keywords of stacfuse.seasons.
    """
    get_run_logger().info("%s", stacfuse.seasons(result, out=out, **more or {}))


@flow(name="stacfuse-anomalies", persist_result=False)
def anomalies_flow(result: str, out: str, more: dict[str, Any] | None = None) -> None:
    """Publish the anomaly maps of a result.

    Args:
        result: The folder or URL of a fused result.
        out: Where to publish.
        more: Any other keywords of stacfuse.anomalies.
    """
    get_run_logger().info("%s", stacfuse.anomalies(result, out=out, **more or {}))
