"""The live map as XYZ tiles, for the page and for programs such as QGIS and Grafana."""

import io
from functools import lru_cache

import numpy as np
from aiohttp import web
from numpy.typing import NDArray

from fieldfleet.engine.estimate import Estimate
from fieldfleet.errors import InputError
from fieldfleet.service.board import Board
from fieldfleet.service.map_layers import colours_of, shown_of
from fieldfleet.service.map_routes import MapRoutes
from fieldfleet.service.web import NotFound, Worker, board_for, number
from fieldfleet.wire.colours import Colours
from fieldfleet.wire.web_plane import MOST_ZOOM, WebPlane

_MOST_WAITING = 256
_TILES_KEPT = 128  # as their sites, which stay the same from step to step
_LAYERS_KEPT = 6  # as their colours
_HEADERS = {"Cache-Control": "no-cache", "X-Content-Type-Options": "nosniff"}


class TileRoutes:
    def __init__(self, board: Board, maps: MapRoutes, plane: WebPlane) -> None:
        self._board, self._maps, self._worker = board, maps, Worker(_MOST_WAITING)
        self._sites = lru_cache(_TILES_KEPT)(lambda *at: plane.sites_of_tile(*at).astype(np.int32))
        self._painted = lru_cache(_LAYERS_KEPT)(_painted)

    def routes(self) -> list[web.RouteDef]:
        place = r"{zoom:\d{1,2}}/{col:\d{1,9}}/{row:\d{1,9}}"
        return [web.get(f"/api/v1/tiles/{{layer}}/{place}.png", self._tile)]

    def close(self) -> None:
        self._worker.close()

    async def _tile(self, request: web.Request) -> web.Response:
        zoom, col, row = (int(request.match_info[key]) for key in ("zoom", "col", "row"))
        if zoom > MOST_ZOOM or max(col, row) >= 2**zoom:
            raise NotFound(f"there is no such tile; the zoom runs from 0 to {MOST_ZOOM}")
        board, layer = board_for(request, self._board), request.match_info["layer"]
        estimate, is_faded = await self._maps.when(request), request.query.get("fade") != "0"
        ends = {key: number(request, key) for key in ("min", "max") if key in request.query}

        def draw() -> bytes:
            from PIL import Image

            if (own := (known := colours_of(board)).get(layer)) is None:
                raise NotFound(f"there is no such layer now; choose from {', '.join(known)}")
            colours = own._replace(low=ends.get("min", own.low), high=ends.get("max", own.high))
            if not 0 < colours.high - colours.low < np.inf:
                raise InputError("min must be below max")
            dots = self._painted(board, estimate, layer, colours, is_faded)[
                self._sites(zoom, col, row)
            ]
            Image.fromarray(dots).save(file := io.BytesIO(), "png", compress_level=1)
            return file.getvalue()

        body = await self._worker.run(draw)
        return web.Response(body=body, content_type="image/png", headers=_HEADERS)


def _painted(
    board: Board, estimate: Estimate, layer: str, colours: Colours, is_faded: bool
) -> NDArray[np.uint8]:
    """A colour for each site, and last a clear one for what is outside."""
    values, opacity = shown_of(board, estimate, layer)
    return np.vstack([colours.of(values, opacity if is_faded else 1.0), np.zeros((1, 4), np.uint8)])
