"""What a job says of its result's licence and providers."""

from typing import Annotated, Literal
from urllib.parse import urlsplit

from packaging.licenses import InvalidLicenseExpression, canonicalize_license_expression
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


def _web_address(text: str) -> str:
    url = urlsplit(text)
    if url.scheme not in ("http", "https") or not url.hostname or url.username:
        raise ValueError("it must be a public web address, as in https://example.org/terms")
    return text


def _licence(text: str) -> str | None:
    """STAC's own word for a licence without an identifier, "other", is the same as naming none."""
    if "://" in text:
        return _web_address(text)
    if text.strip().lower() == "other":
        return None
    try:
        identifier = canonicalize_license_expression(text)
    except InvalidLicenseExpression:
        identifier = None
    if not identifier or " " in identifier or identifier.startswith("LicenseRef"):
        raise ValueError("give one SPDX identifier, as in CC-BY-4.0, or the web address of your terms")
    return identifier


class Provider(BaseModel):
    """An organisation behind a result, as in STAC."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    name: str = Field(min_length=1)
    description: str | None = None
    roles: tuple[Literal["licensor", "producer", "processor", "host"], ...] = ()
    url: Annotated[str, AfterValidator(_web_address)] | None = None


Licence = Annotated[str, AfterValidator(_licence)]
ProviderOrName = Annotated[
    Provider, BeforeValidator(lambda entry: {"name": entry} if isinstance(entry, str) else entry)
]
