"""Credentials for inputs that lie in buckets. But for Copernicus', they are those of the output."""

from rasterio.session import Session

from catalogs.storage import clouds
from catalogs.storage.clouds import aws, copernicus


def login(url: str) -> clouds.Login:
    if copernicus.holds(url):
        return copernicus.login()
    return (aws.public_login() if url.startswith("s3") else None) or clouds.login(url)


class GdalSession(Session):
    """What GDAL needs to read ``url``. rasterio takes keys only from a session, and would build one for each file."""

    def __init__(self, url: str, *, requester_pays: bool = False) -> None:
        self._options = login(url).gdal if url.partition("://")[0] in clouds.BUCKET_SCHEMES else {}
        if requester_pays:
            self._options = self._options | {"AWS_REQUEST_PAYER": "requester"}

    def get_credential_options(self) -> dict[str, str]:
        return self._options
