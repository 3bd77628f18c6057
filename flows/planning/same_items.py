"""Hold a job to the input items of an earlier result."""

import logging
from collections.abc import Sequence

from catalogs.errors import CatalogError
from catalogs.search import Granule, Omissions
from flows.job.model import Job
from flows.job.repeating import read_provenance
from flows.planning.inputs import Inputs
from flows.progress import counted

logger = logging.getLogger(__name__)


class SameItems:
    """With no ``same_items_as`` in the job, it lets every item through."""

    def __init__(self, job: Job) -> None:
        self._job = job
        records = read_provenance(job.same_items_as)["inputs"] if job.same_items_as else []
        self._records = {record["id"]: record for record in records}

    def among(self, granules: Sequence[Granule], omissions: Omissions) -> Sequence[Granule]:
        """The granules that the result had. Others within the job's period are noted in ``omissions``."""
        if not self._records:
            return granules
        for granule in granules:
            if granule.id not in self._records and self._job.start <= granule.day <= (self._job.end or granule.day):
                omissions.leave_out(granule.product.name, granule.id, "not among the items of the repeated result")
        return [granule for granule in granules if granule.id in self._records]

    def check(self, found: Inputs) -> None:
        """Refuse a whole search that lacks one of the items, and name those that have changed since."""
        listed = {granule.id: granule for granule in found.granules}
        wanted = [r for r in self._records.values() if r["end"] >= str(found.first) and r["start"] <= str(found.last)]
        if lacking := [record["id"] for record in wanted if record["id"] not in listed]:
            fault = f"The catalog no longer lists {counted(len(lacking), 'item')} of that result, such as {lacking[0]}."
            if not self._job.skip_unreadable:
                raise CatalogError(f"{fault} Give a catalog that does, or pass --skip-unreadable to go on without.")
            logger.warning("%s", fault)
        versions = ((record["id"], record["version"]) for record in wanted if record["id"] in listed)
        if changed := [name for name, version in versions if not listed[name].version.startswith(version)]:
            logger.warning(
                f"The files of {counted(len(changed), 'item')}, such as {changed[0]}, have been replaced or copied "
                "since that result was made, so the values may differ."
            )
