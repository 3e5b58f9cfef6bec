"""The live page, and the routes that feed it."""

import asyncio
from contextlib import suppress
from functools import partial
from importlib.resources import files

from aiohttp import web

from fieldfleet.engine.estimate import Estimate
from fieldfleet.model.readings import start_of
from fieldfleet.service.board import Board
from fieldfleet.service.map_routes import MapRoutes
from fieldfleet.service.web import Worker, board_for, json_response
from fieldfleet.wire.encode import Document, dumps, grid_document, places
from fieldfleet.wire.scene import packed, stride_for

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_TRAIL_STEPS = 12
_MOST_LISTENERS = 200
_HEARTBEAT_SECONDS = 3
_STUCK_SECONDS = 10


class PageRoutes:
    def __init__(self, board: Board, worker: Worker, maps: MapRoutes) -> None:
        self._board, self._worker, self._maps = board, worker, maps
        self._listeners: set[asyncio.Event] = set()
        self._closing = False
        self._latest: dict[str, tuple[Estimate, bytes]] = {}  # by quantity
        self._assets = {
            each.name: each.read_bytes() for each in (files(__package__) / "page").iterdir()
        }
        # All that a step does for the browsers, however many or slow they are.
        board.on_step = partial(asyncio.get_running_loop().call_soon_threadsafe, self._wake)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/", self._asset),
            web.get("/page/{name}", self._asset),
            web.get("/api/v1/events", self._events),
            web.get("/api/v1/frame", self._frame),
            web.get("/api/v1/history", self._history),
        ]

    def _wake(self) -> None:
        for listener in self._listeners:
            listener.set()

    def close(self) -> None:
        self._closing = True
        self._wake()

    async def _asset(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._assets:
            raise web.HTTPNotFound
        kind = _TYPES[name.rpartition(".")[2]]
        return web.Response(
            body=self._assets[name], content_type=kind, charset="utf-8", headers=_HEADERS
        )

    async def _events(self, request: web.Request) -> web.StreamResponse:
        """A listener has a flag and no queue, so one that falls behind just misses steps."""
        if len(self._listeners) >= _MOST_LISTENERS:
            raise web.HTTPServiceUnavailable(text="too many pages are open")
        headers = {"Content-Type": "text/event-stream", "X-Accel-Buffering": "no", **_HEADERS}
        response, news, board = web.StreamResponse(headers=headers), asyncio.Event(), self._board
        self._listeners.add(news)
        try:
            await response.prepare(request)
            while not self._closing:
                news.clear()
                state = {
                    "step": board.estimate.step,
                    "problems": board.unready() + board.unhealthy(),
                }
                event = b"retry: 1000\ndata: " + dumps(state) + b"\n\n"
                await asyncio.wait_for(response.write(event), _STUCK_SECONDS)
                with suppress(TimeoutError):
                    await asyncio.wait_for(news.wait(), _HEARTBEAT_SECONDS)
        except (TimeoutError, ConnectionError):
            if request.transport is not None:
                request.transport.abort()
        finally:
            self._listeners.discard(news)
        return response

    async def _frame(self, request: web.Request) -> web.Response:
        board, estimate = board_for(request, self._board), await self._maps.when(request)
        latest = self._latest.get(board.quantity)
        if latest is None or latest[0] is not estimate:
            body = await self._worker.run(lambda: dumps(self._frame_document(board, estimate)))
            latest = estimate, body
            if estimate is board.estimate:
                self._latest[board.quantity] = latest
        return json_response(latest[1])

    def _frame_document(self, board: Board, estimate: Estimate) -> Document:
        grid, config, history = estimate.grid, board.own, board.history
        until = [each for each in history if each.estimate.step <= estimate.step]
        low, high = estimate.interval()
        layers = {"mean": estimate.mean, "std": estimate.std, "low": low, "high": high}
        if config.threshold is not None:
            layers["chance"] = estimate.chance_above(config.threshold.limit)
        if until and until[-1].estimate is estimate and until[-1].truth is not None:
            layers["truth"] = until[-1].truth
        trails: dict[str, list[object]] = {}
        for moment in until[-_TRAIL_STEPS:]:
            for node in moment.scene["nodes"]:
                if node["kind"] == "robot" and node["at"]:
                    trails.setdefault(node["name"], []).append(node["at"])
        fixed = {"low": config.map.min, "high": config.map.max}
        return {
            "step": estimate.step,
            "time": start_of(estimate.step, config.clock.step),
            "step_seconds": config.clock.step,
            "lockstep": config.clock.mode == "lockstep",
            "name": board.config.map.name or config.mqtt.prefix,
            "quantity": board.quantity,
            "quantities": [
                {"name": name, "label": (name and each.own.map.name) or name or "value"}
                for name, each in self._board.boards.items()
            ],
            "units": config.map.units,
            "limit": config.threshold and config.threshold.limit,
            "grid": {**grid_document(grid), "spacing": grid.spacing, "stride": stride_for(grid)},
            "scale": board.scale._asdict() | {k: v for k, v in fixed.items() if v is not None},
            "layers": {name: packed(grid, values) for name, values in layers.items()},
            "scene": until[-1].scene if until else None,
            "summary": until[-1].summary if until else None,
            "trails": list(trails.values()),
            "errors": [(m.estimate.step, m.summary["claimed_rmse"], m.real_rmse) for m in history],
        }

    async def _history(self, request: web.Request) -> web.Response:
        site, board = self._maps.site(request), board_for(request, self._board)

        def document() -> bytes:
            grid, steps = board.estimate.grid, []
            for moment in board.history:
                here = moment.estimate.at(site)
                low, high = (float(end[0]) for end in here.interval())
                truth = None if moment.truth is None else float(moment.truth[site])
                steps.append(
                    {
                        "step": here.step,
                        "mean": float(here.mean[0]),
                        "low": low,
                        "high": high,
                        "truth": truth,
                    }
                )
            pixel = int(grid.pixel_of_site[site])
            return dumps({"pixel": pixel, **places(grid, *grid.centres(pixel))[0], "steps": steps})

        return json_response(await self._worker.run(document))
