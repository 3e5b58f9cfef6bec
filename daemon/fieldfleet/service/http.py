"""The HTTP application. It is read-only, unless there is an operator's token."""

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from fieldfleet.service.board import Board
from fieldfleet.service.map_routes import MapRoutes
from fieldfleet.service.operator_routes import Instruct, OperatorRoutes
from fieldfleet.service.page_routes import PageRoutes
from fieldfleet.service.site import Site, SiteRoutes
from fieldfleet.service.tile_routes import TileRoutes
from fieldfleet.service.web import NotFound, Worker, board_for, errors_as_json, json_response
from fieldfleet.wire.schemas import schemas


def application(
    board: Board, instruct: Instruct | None = None, site: Site | None = None
) -> web.Application:
    async def metrics(_: web.Request) -> web.Response:
        body = generate_latest(board.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def health(request: web.Request) -> web.Response:
        problems = board.unready() if request.path == "/readyz" else board.unhealthy()
        return json_response({"ok": not problems, "problems": problems}, 503 if problems else 200)

    async def step(request: web.Request) -> web.Response:
        if not (history := board_for(request, board).history):
            raise NotFound("no step has closed yet")
        return json_response(history[-1].summary)

    async def message_schemas(_: web.Request) -> web.Response:
        return json_response(await worker.run(schemas))

    async def close(_: web.Application) -> None:
        page.close()
        worker.close()
        maps.close()
        tiles.close()

    site, most = (
        site or Site.of(board.config, board.estimate.grid),
        board.config.limits.payload_bytes,
    )
    app, worker = web.Application(middlewares=[errors_as_json], client_max_size=most), Worker()
    maps, operator = MapRoutes(board, worker), OperatorRoutes(board, site.token, instruct)
    page, tiles = PageRoutes(board, worker, maps), TileRoutes(board, maps, site.plane)
    app.add_routes(
        [
            web.get("/metrics", metrics),
            web.get("/healthz", health),
            web.get("/readyz", health),
            web.get("/api/v1/step", step),
            web.get("/api/v1/schemas", message_schemas),
            *maps.routes(),
            *page.routes(),
            *SiteRoutes(site, operator.are_on).routes(),
            *tiles.routes(),
            *operator.routes(),
        ]
    )
    app.on_shutdown.append(close)
    return app
