"""The version under which an input item is recorded: that of the item, and after a hyphen that of its files."""

from dataclasses import replace

from catalogs.publishing import Manifest
from catalogs.search import Granule


class Versions:
    """Results of earlier releases hold versions without the files' part. Such a one stands until its files change."""

    def __init__(self, previous: Manifest | None = None) -> None:
        self._committed = previous.updated if previous else None
        lists = [previous.provenance.get(key, []) for key in ("vanished", "skipped", "inputs", "late") if previous]
        self._records = {(one["id"], one["version"].partition("-")[0]): one for records in lists for one in records}

    def applied_to(self, granule: Granule) -> Granule:
        digest, updated = granule.contents
        record = self._records.get((granule.id, granule.version))
        if record and record["version"] == granule.version:
            is_newer = bool(updated and self._committed and updated > self._committed)
            if record["contents"] == digest if "contents" in record else not is_newer:
                return granule
        return replace(granule, version=f"{granule.version}-{digest}") if digest else granule
