"""What a revision hands on to the next update. It is stored among the fields of the provenance."""

from datetime import date
from typing import Any

from pydantic import BaseModel, ConfigDict

from catalogs.publishing import Manifest

Offsets = dict[str, float]


class State(BaseModel):
    model_config = ConfigDict(frozen=True)

    horizon: date
    """The last day that any fine or coarse input has reached."""
    input_signatures: dict[date, str]
    """For each date, a signature of the items that it was computed from."""
    vanished: list[dict[str, Any]]
    """The records of items that were used and that the catalog no longer lists, each ``since`` some day."""
    offsets: Offsets = {}
    """What each product reads above the first of its role, in the first variable."""
    other_offsets: dict[str, Offsets] = {}
    """The same for each other variable."""

    @classmethod
    def of(cls, manifest: Manifest) -> "State":
        return cls.model_validate(manifest.provenance)


def offset_fields(offsets: dict[str, Offsets]) -> dict[str, Any]:
    """The fields of a :class:`State` for the offsets of each variable, in the result's order."""
    first, *others = offsets
    return {"offsets": offsets[first]} | ({"other_offsets": {name: offsets[name] for name in others}} if others else {})


def offsets_of(manifest: Manifest) -> dict[str, Offsets]:
    """The offsets of each variable."""
    state = State.of(manifest)
    return {manifest.series.variables[0]: state.offsets} | state.other_offsets
