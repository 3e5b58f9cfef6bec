"""The parts of the live page that never change while the daemon runs: its files and its ground."""

from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import NamedTuple, Self

from aiohttp import web

from fieldfleet.model.grid import Grid
from fieldfleet.service.basemap import BasemapSettings, basemap_document
from fieldfleet.service.config import Config
from fieldfleet.service.credentials import operator_token
from fieldfleet.service.web import NotFound, json_response
from fieldfleet.wire.encode import Document, dumps
from fieldfleet.wire.web_plane import WebPlane

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_POLICY = "default-src 'self'; img-src 'self' data: blob: {}; base-uri 'none'; form-action 'none'"


class Site(NamedTuple):
    plane: WebPlane
    settings: BasemapSettings
    basemap: Document
    token: str | None

    @classmethod
    def of(cls, config: Config, grid: Grid) -> Self:
        """Reads and checks the files that the config names."""
        plane = WebPlane(grid)
        with config.blamed("basemap"):
            basemap = basemap_document(config.basemap, plane)
        with config.blamed("http"):
            return cls(plane, config.basemap, basemap, operator_token(config.http))


def _files_in(directory: Traversable, prefix: str = "") -> dict[str, bytes]:
    found: dict[str, bytes] = {}
    for each in directory.iterdir():
        name = prefix + each.name
        found |= _files_in(each, f"{name}/") if each.is_dir() else {name: each.read_bytes()}
    return found


class SiteRoutes:
    def __init__(self, site: Site, has_controls: bool) -> None:
        self._archive, self._assets = site.settings.pmtiles, _files_in(files(__package__) / "page")
        layout = site.plane.document() | {"basemap": site.basemap, "has_controls": has_controls}
        self._layout, policy = dumps(layout), _POLICY.format(site.settings.origin)
        if has_controls:  # or another site could lay its own buttons over ours
            policy += "; frame-ancestors 'self'"
        self._headers = {
            "Content-Security-Policy": policy,
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-cache",
        }

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._asset),
            web.get("/page/{name:.+}", self._asset),
            web.get("/api/v1/layout", self._layout_document),
            web.get("/api/v1/basemap.pmtiles", self._pmtiles),
        ]

    async def _asset(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._assets:
            raise web.HTTPNotFound
        kind = _TYPES.get(name.rpartition(".")[2], "text/plain")
        return web.Response(
            body=self._assets[name], content_type=kind, charset="utf-8", headers=self._headers
        )

    async def _layout_document(self, _: web.Request) -> web.Response:
        return json_response(self._layout)

    async def _pmtiles(self, _: web.Request) -> web.StreamResponse:
        """The page asks for ranges of it."""
        if self._archive is None:
            raise NotFound("there is none; set basemap.pmtiles")
        return web.FileResponse(self._archive)
