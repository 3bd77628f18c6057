"""Stand-ins on loopback for Planetary Computer, Earth Search, USGS and Copernicus, made from their recorded responses.

Planetary Computer's files need a token that expires, and its pages give no total. Earth Search and USGS keep Landsat
in a requester-pays bucket, and offer a next page even after the last item. USGS's web addresses lead to a login.
"""

import json
import time
from datetime import UTC, datetime
from urllib.parse import urlencode, urlsplit

import shapely

from catalogs.products import PROVIDERS
from tests.support.archive import Archive
from tests.support.file_server import FileServer, Response

_BUCKET = "usgs-landsat"


class Provider(Archive, FileServer):
    """An archive behind a STAC API at ``api``. With ``environment`` set, the provider's name leads here."""

    def __init__(self, name, folder, shared):
        Archive.__init__(self, folder, shared)
        FileServer.__init__(self, folder)
        self.name = name
        self.page_size = 100
        self.token_seconds = 45 * 60
        self.tokens = []
        self.expired = set()
        self.applies_filters = True
        # No landing page of USGS was recorded. It runs the same software as Earth Search.
        self._recorded_as = "earth-search" if name == "usgs" else name
        self.landing = self.recorded(f"{self._recorded_as}/_api/landing-page.json")

    @property
    def api(self):
        return f"{self.url}/stac"

    @property
    def environment(self):
        variable = f"STACFUSE_{self.name.upper().replace('-', '_')}_URL"
        files = {"PC_SDK_SAS_URL": f"{self.url}/sas"}
        return {variable: self.api} | (files if self.name == "planetary-computer" else {"AWS_ENDPOINT_URL": self.url})

    @property
    def searches(self):
        return [request for request in self.requests if request.path == "/stac/search"]

    def expire_tokens(self):
        self.expired.update(self.tokens)

    def file(self, item, key):
        asset = item["assets"][key]
        href = asset.get("alternate", {}).get("s3", asset)["href"]
        return self.folder / href.removeprefix("s3://").removeprefix(f"{self.url}/")

    def _relocate(self, asset, name):
        address = urlsplit(asset["href"])
        if address.netloc.endswith(".blob.core.windows.net"):
            asset["href"] = f"{self.url}/{address.netloc.split('.')[0]}/{address.path.split('/')[1]}/{name}"
        elif address.scheme == "s3":
            asset["href"] = f"s3://{_BUCKET}/{name}"
        elif "s3" in asset.get("alternate", {}):
            asset["href"], asset["alternate"]["s3"]["href"] = f"{self.url}/login/{name}", f"s3://{_BUCKET}/{name}"
        elif self.name == "planetary-computer":
            asset["href"] = f"{self.url}/hls2euwest/hls2/{name}"
        else:
            asset["href"] = f"{self.url}/public/{name}"

    def answer(self, request):
        first, _, rest = request.path.strip("/").partition("/")
        if first == "stac":
            return self._stac(rest, request)
        if first == "sas":
            return self._token()
        if first == "login":
            return Response(200, b"<html>Sign in</html>")
        if first == _BUCKET:
            if "authorization" not in request.headers or request.headers.get("x-amz-request-payer") != "requester":
                return Response(403, b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>")
        elif first != "public":
            signature = request.query.get("sig")
            if signature not in self.tokens or signature in self.expired:
                return Response(403 if signature else 409)
        return super().answer(request)

    def _token(self):
        signature = f"SECRET{self._http.server_port}x{len(self.tokens)}"
        self.tokens.append(signature)
        # As on the real service, the start is set a day back.
        start, end = (
            datetime.fromtimestamp(time.time() + lead, UTC).isoformat() for lead in (-86400, self.token_seconds)
        )
        return Response.json({"msft:expiry": end, "token": urlencode({"st": start, "se": end, "sig": signature})})

    def _stac(self, path, request):
        if path == "search":
            return Response.json(self._page(request))
        if path == "collections":
            names = sorted({*PROVIDERS[self.name].collections, *(item["collection"] for item in self.items)})
            return Response.json({"collections": [{"id": name} for name in names], "links": []})
        if path:
            links = [{"rel": "root", "href": self.api}, {"rel": "items", "href": f"{self.api}/{path}/items"}]
            return Response.json({"type": "Collection", "id": path.split("/")[-1], "links": links})
        landing = json.dumps(self.landing).replace(PROVIDERS[self._recorded_as].public_url, self.api)
        return Response.json(json.loads(landing))

    def _page(self, request):
        search = json.loads(request.body) if request.method == "POST" else _from_query(request.query)
        matches = [item for item in self.items if not self.applies_filters or _matches(item, search)]
        cursor = "token" if self.name == "planetary-computer" else "next"
        first = int(search.get(cursor, 0))
        end = first + min(self.page_size, int(search["limit"]))
        link = {"rel": "next", "method": "POST", "href": f"{self.api}/search", "body": search | {cursor: end}}
        if request.method == "GET":
            link = {"rel": "next", "href": f"{self.api}/search?{urlencode(request.query | {cursor: end})}"}
        has_next = end < len(matches) if self.name == "planetary-computer" else first < len(matches)
        return {"type": "FeatureCollection", "features": matches[first:end], "links": [link] if has_next else []}


def _from_query(query):
    lists = {"collections": query["collections"].split(","), "bbox": list(map(float, query["bbox"].split(",")))}
    return query | lists | {"query": json.loads(query.get("query", "{}"))}


def _matches(item, search):
    properties = item["properties"]
    first, last = search["datetime"].split("/")
    start, end = (properties.get(key) or properties["datetime"] for key in ("start_datetime", "end_datetime"))
    return (
        item["collection"] in search["collections"]
        and start <= last
        and end >= first
        and shapely.geometry.shape(item["geometry"]).intersects(shapely.box(*search["bbox"]))
        and all(properties.get(key) == test["eq"] for key, test in search.get("query", {}).items())
    )
