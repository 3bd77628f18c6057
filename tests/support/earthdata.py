"""A stand-in on loopback for NASA's services, after the source of nasa/cmr-stac and of earthaccess.

The search pages by a cursor in a GET link, and gives each file an arbitrary key and a twin on S3. A file redirects to
the login unless the request has a token, and then to a signed address on another host, which refuses HEAD.
"""

import base64
import json
from contextlib import ExitStack
from datetime import datetime, timedelta
from urllib.parse import urlencode

from tests.support.file_server import FileServer, Response

USER, PASSWORD, TOKEN = "someone", "SECRET-pässword", "SECRET-token"


class SignedFiles(FileServer):
    signature = "SECRET1"

    def answer(self, request):
        is_signed = request.query.get("Signature") == self.signature and request.method == "GET"
        return super().answer(request) if is_signed and "authorization" not in request.headers else Response(403)


class Earthdata(FileServer):
    """Serves the granules and the HLS files in ``folder``."""

    page_size, issues_tokens = 2, True

    def __enter__(self):
        self._others = ExitStack()
        self.files = self._others.enter_context(SignedFiles(self.folder))
        return super().__enter__()

    def __exit__(self, *_):
        self._others.close()
        super().__exit__()

    @property
    def api(self):
        return f"{self.url}/stac/LPCLOUD"

    def downloads(self, ending):
        return [r.path for r in self.files.requests if r.path.endswith(ending) and "range" not in r.headers]

    def answer(self, request):
        login = request.headers.get("authorization", "")
        has_password = login == f"Basic {base64.b64encode(f'{USER}:{PASSWORD}'.encode()).decode()}"
        if request.path in ("/stac/LPCLOUD", "/stac/ASF"):
            links = [
                {"rel": "search", "href": f"{self.url}{request.path}/search", "method": method}
                for method in ("GET", "POST")
            ]
            conformance = ["https://api.stacspec.org/v1.0.0-rc.2/item-search#query"]
            return Response.json({"type": "Catalog", "conformsTo": conformance, "links": links})
        if request.path in ("/stac/LPCLOUD/search", "/stac/ASF/search"):
            return Response.json(self._page(json.loads(request.body) if request.method == "POST" else request.query))
        if request.path == "/api/users/find_or_create_token" and self.issues_tokens:
            return Response.json({"access_token": TOKEN}) if has_password else Response(401)
        if request.path == "/oauth/authorize":
            back = {"Location": request.query["state"], "Set-Cookie": "session=SECRET-cookie; Path=/"}
            return Response(302, headers=back) if has_password else Response(401)
        if name := request.path.partition("/lp-prod-protected/")[2]:
            if login == f"Bearer {TOKEN}" or "SECRET-cookie" in request.headers.get("cookie", ""):
                return Response(303, headers={"Location": f"{self.files.url}/{name}?Signature={self.files.signature}"})
            return Response(302, headers={"Location": f"/oauth/authorize?{urlencode({'state': request.path})}"})
        return Response(404)

    def _page(self, search):
        flat = {key: ",".join(map(str, one)) if isinstance(one, list) else one for key, one in search.items()}
        first, last = (moment[:10] for moment in flat["datetime"].split("/"))
        matches = [
            item
            for item in self._items()
            if item["collection"] == flat["collections"] and first <= item["properties"]["datetime"][:10] <= last
        ]
        cursor = int(flat.get("cursor", 0))
        features = matches[cursor : cursor + self.page_size]
        onward = {"rel": "next", "href": f"{self.api}/search?{urlencode(flat | {'cursor': cursor + self.page_size})}"}
        return {"features": features, "numberMatched": len(matches), "links": [onward] if features else []}

    def _items(self):
        items = {}
        for path in sorted(self.folder.iterdir()):
            parts = path.name.split(".")
            if path.name.startswith("OPERA"):
                (name, _, band), collection = path.stem.rpartition("_"), "OPERA_L2_RTC-S1_V1_1"
                parts, moment = (
                    ["OPERA", f"0_{band}", "tif"],
                    f"{datetime.fromisoformat(name.split('_')[4]):%Y%jT%H%M%S}",
                )
            elif parts[0] == "HLS":
                name, collection, moment = ".".join(parts[:6]), f"HLS{parts[1]}_2.0", parts[3]
            else:
                name, collection, moment = ".".join(parts[:5]), f"{parts[0]}_{parts[3]}", f"{parts[1][1:]}T000000"
            start = datetime.strptime(moment, "%Y%jT%H%M%S")
            end = start + timedelta(days=16 * ("13" in parts[0]))
            times = {
                "datetime": f"{start:%FT%T}Z",
                "start_datetime": f"{start:%FT%T}Z",
                "end_datetime": f"{end:%FT%T}Z",
            }
            item = items.setdefault(name, {"id": name, "collection": collection, "properties": times, "assets": {}})
            item["assets"][f"s3_{parts[-2]}"] = {"href": f"s3://lp-prod-protected/{path.name}"}
            item["assets"][parts[-2]] = {"href": f"{self.url}/lp-prod-protected/{path.name}"}
        return items.values()
