"""The S3 store of Copernicus Data Space. It has its own endpoint and keys, so that the output can be in any other."""

from catalogs.errors import CatalogError
from catalogs.storage.clouds import aws
from catalogs.storage.clouds.login import Login, variable

_BUCKET = "s3://eodata/"
_ENDPOINT = "https://eodata.dataspace.copernicus.eu"
_KEYS = ("CDSE_S3_ACCESS_KEY", "CDSE_S3_SECRET_KEY")
HOW = f"Make S3 keys for a free account at dataspace.copernicus.eu, and set {' and '.join(_KEYS)}."


def holds(url: str) -> bool:
    """Whether ``url`` is in Copernicus' bucket. Without its keys, a user's own bucket may have the same name."""
    return url.startswith(_BUCKET) and bool(variable(*_KEYS) or url.startswith(f"{_BUCKET}Sentinel-"))


def login() -> Login:
    key, secret = map(variable, _KEYS)
    if not (key and secret):
        raise CatalogError(f"The files of Copernicus Data Space need its own keys, and none were found. {HOW}")
    endpoint = variable("CDSE_S3_ENDPOINT").rstrip("/") or _ENDPOINT
    place = aws.place_of(endpoint if "://" in endpoint else f"https://{endpoint}", "default")
    # Both libraries would fill in what is left out here from the AWS variables, which are another store's.
    obstore = {"access_key_id": key, "secret_access_key": secret} | (
        {"token": ""} if variable("AWS_SESSION_TOKEN") else {}
    )
    gdal = {"AWS_ACCESS_KEY_ID": key, "AWS_SECRET_ACCESS_KEY": secret, "AWS_SESSION_TOKEN": ""}
    return Login(place.obstore | obstore, place.gdal | gdal | {"AWS_NO_SIGN_REQUEST": "NO"})
