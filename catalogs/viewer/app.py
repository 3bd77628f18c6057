"""The viewer's addresses: the page, what it asks for under /viewer, and the catalog's files."""

from datetime import date
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import BaseModel, Field, ValidationError
from starlette.applications import Starlette
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from xstatic.pkg import leaflet

from catalogs.errors import CatalogError, redact
from catalogs.result import Result
from catalogs.viewer.curves import Curve, read_curve
from catalogs.viewer.description import describe, image_times, paths_shown
from catalogs.viewer.downloads import download
from catalogs.viewer.geography import Frame
from catalogs.viewer.images import chunks_under, draw
from catalogs.viewer.source import Source, version_of

Query = TypeVar("Query", bound=BaseModel)

_PAGE_FILES = {path.name: path for path in Path(__file__).with_name("static").iterdir()} | {
    "leaflet.js": Path(leaflet.BASE_DIR, "leaflet-src.esm.js"),
    "leaflet.css": Path(leaflet.BASE_DIR, "leaflet.css"),
}
# Not from the system's table, which on some Windows machines calls scripts plain text.
_MEDIA_TYPES = {".css": "text/css", ".html": "text/html", ".js": "text/javascript", ".svg": "image/svg+xml"}
# A web site can point a name of its own at this address, and would then count as the page's origin.
_HOSTS = ["127.0.0.1", "localhost"]
_POLICY = "default-src 'self'; img-src 'self' blob: data: https://tile.openstreetmap.org; base-uri 'none'"

_Metres = Annotated[float, Field(ge=-1e8, le=1e8)]
_Pixels = Annotated[int, Field(ge=1, le=4096)]


class _ImageQuery(BaseModel):
    layer: str
    date: date
    most_chunks: int | None = None
    left: _Metres
    bottom: _Metres
    right: _Metres
    top: _Metres
    width: _Pixels
    height: _Pixels


class _PointQuery(BaseModel):
    latitude: float = Field(ge=-90, le=90)
    longitude: float = Field(ge=-360, le=360)
    variable: str | None = None


class _DateQuery(BaseModel):
    date: date


def create_app(source: Source) -> Starlette:
    """Every handler is a plain function, so each runs in a thread and none holds up another."""
    answers = {
        "version": _version,
        "result": _result,
        "items": _items,
        "image.png": _image,
        "curve": _curve,
        "curve.csv": _curve_csv,
    }
    routes = [
        Route("/", _page_file),
        Route("/viewer/static/{name}", _page_file),
        *(Route(f"/viewer/{name}", partial(answer, source)) for name, answer in answers.items()),
        Route("/{key:path}", partial(download, source.files), methods=["GET", "OPTIONS"]),
    ]
    middleware = [Middleware(TrustedHostMiddleware, allowed_hosts=_HOSTS), Middleware(_CommonHeaders)]
    return Starlette(routes=routes, middleware=middleware, exception_handlers={CatalogError: _explain})


def _page_file(request: Request) -> Response:
    path = _PAGE_FILES.get(request.path_params.get("name", "index.html"))
    if path is None:
        raise HTTPException(404)
    return Response(path.read_bytes(), media_type=_MEDIA_TYPES.get(path.suffix))


def _version(source: Source, _: Request) -> Response:
    return PlainTextResponse(version_of(source.latest()))


def _result(source: Source, _: Request) -> Response:
    return JSONResponse(describe(source.latest()))


def _items(source: Source, request: Request) -> Response:
    """The STAC items of a date: one, or one for each block of a large area."""
    day, items = _parse(_DateQuery, request).date, _as_the_page_knows_it(source, request).manifest.items
    return JSONResponse([{"id": item.id, "key": item.document} for item in items if item.date == day])


def _image(source: Source, request: Request) -> Response:
    query, result = _parse(_ImageQuery, request), _as_the_page_knows_it(source, request)
    paths = paths_shown(result.manifest.series, query.layer)
    times = image_times(result, paths[0]) if paths else {}
    if query.date not in times:
        raise HTTPException(404, f"The result has no image of that layer on {query.date}.")
    frame = Frame(**query.model_dump(include=set(Frame._fields)))
    if query.most_chunks and chunks_under(result, frame) > query.most_chunks:
        return Response(status_code=204)
    image = draw(result, paths, times[query.date], frame)
    keeps = {"Cache-Control": "private, max-age=600"} if "version" in request.query_params else {}
    return Response(image, media_type="image/png", headers=keeps)


def _curve(source: Source, request: Request) -> Response:
    curve = _curve_asked_for(source, request)
    return JSONResponse(curve and curve.as_json())


def _curve_csv(source: Source, request: Request) -> Response:
    curve = _curve_asked_for(source, request)
    if curve is None:
        raise HTTPException(404, "That point lies outside the result.")
    saved_as = {"Content-Disposition": f'attachment; filename="pixel_row{curve.row}_column{curve.column}.csv"'}
    return Response(curve.as_csv(), media_type="text/csv", headers=saved_as)


def _curve_asked_for(source: Source, request: Request) -> Curve | None:
    point, result = _parse(_PointQuery, request), _as_the_page_knows_it(source, request)
    if point.variable not in (None, *result.variables):
        raise HTTPException(404, "The result has no such variable.")
    return read_curve(result, point.latitude, point.longitude, point.variable)


def _as_the_page_knows_it(source: Source, request: Request) -> Result:
    """A page must not show one revision's values against another's dates."""
    result = source.latest()
    if request.query_params.get("version") not in (None, version_of(result)):
        raise HTTPException(409, "The result has been updated.")
    return result


def _parse(model: type[Query], request: Request) -> Query:
    try:
        return model.model_validate(dict(request.query_params))
    except ValidationError as error:
        raise HTTPException(400, " ".join(f"{fault['loc'][0]}: {fault['msg']}." for fault in error.errors())) from None


def _explain(_: Request, error: Exception) -> Response:
    return PlainTextResponse(redact(str(error)), 500)


class _CommonHeaders:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update({"Content-Security-Policy": _POLICY, "X-Content-Type-Options": "nosniff"})
                headers.setdefault("Cache-Control", "no-cache")
            await send(message)

        await self._app(scope, receive, with_headers)
