"""Serve the catalog's own files as a bucket would, with byte ranges, to any STAC or GIS client."""

import re
from pathlib import PurePosixPath

from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response, StreamingResponse

from catalogs.viewer.source import FileFacts, PublishedFiles

_MEDIA_TYPES = {
    ".json": "application/json",
    ".parquet": "application/vnd.apache.parquet",
    ".png": "image/png",
    ".txt": "text/plain",
    ".tif": "image/tiff; application=geotiff; profile=cloud-optimized",
}
_HEADERS = {
    "Accept-Ranges": "bytes",
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": "Accept-Ranges, Content-Length, Content-Range, ETag",
    "Cache-Control": "no-cache",
}
_PREFLIGHT = {
    "Access-Control-Allow-Headers": "*",
    "Access-Control-Allow-Methods": "GET, HEAD",
    "Access-Control-Allow-Private-Network": "true",
    "Access-Control-Max-Age": "3600",
}
_ONE_RANGE = re.compile(r"bytes=(?:(\d{1,20})-(\d{0,20})|-(\d{1,20}))", re.ASCII)


def download(files: PublishedFiles, request: Request) -> Response:
    if request.method == "OPTIONS":
        return Response(status_code=204, headers=_HEADERS | _PREFLIGHT)
    key = request.path_params["key"]
    facts = files.facts(key)
    if facts is None:
        return PlainTextResponse("The result has no such file.", 404, _HEADERS)
    if facts.tag in request.headers.get("If-None-Match", ""):
        return Response(status_code=304, headers=_HEADERS | {"ETag": facts.tag})
    span = _span(request, facts)
    if span and span[0] >= span[1]:
        return Response(status_code=416, headers=_HEADERS | {"Content-Range": f"bytes */{facts.size}"})
    facts, pieces = (facts, iter(())) if request.method == "HEAD" else files.stream(key, span)
    start, stop = span or (0, facts.size)
    headers = _HEADERS | {"ETag": facts.tag, "Content-Length": str(stop - start)}
    if span:
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{facts.size}"
    media_type = _MEDIA_TYPES.get(PurePosixPath(key).suffix, "application/octet-stream")
    return StreamingResponse(pieces, 206 if span else 200, headers, media_type)


def _span(request: Request, facts: FileFacts) -> tuple[int, int] | None:
    """The half-open range asked for. HTTP lets a server send the whole file for any form that it does not take."""
    asked = _ONE_RANGE.fullmatch(request.headers.get("Range", ""))
    if not asked or request.headers.get("If-Range", facts.tag) != facts.tag:
        return None
    first, last, suffix = asked.groups()
    if suffix:
        return max(facts.size - int(suffix), 0), facts.size
    return int(first), min(int(last) + 1, facts.size) if last else facts.size
