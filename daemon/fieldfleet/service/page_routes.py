"""The routes that keep the live page up to date."""

import asyncio
from contextlib import suppress
from functools import partial

from aiohttp import web

from fieldfleet.arrays import Floats
from fieldfleet.engine.estimate import Estimate
from fieldfleet.model.readings import start_of
from fieldfleet.service.board import Board
from fieldfleet.service.map_layers import colours_of, legends_of, shown_of
from fieldfleet.service.map_routes import MapRoutes
from fieldfleet.service.web import NotFound, Worker, board_for, json_response
from fieldfleet.wire.encode import Document, dumps, grid_document, places
from fieldfleet.wire.scene import node_documents, packed, stride_for

_TRAIL_STEPS = 12
_MOST_LISTENERS = 200
_HEARTBEAT_SECONDS = 3
_STUCK_SECONDS = 10


class PageRoutes:
    def __init__(self, board: Board, worker: Worker, maps: MapRoutes) -> None:
        self._board, self._worker, self._maps = board, worker, maps
        self._listeners: set[asyncio.Event] = set()
        self._closing = False
        self._latest: dict[tuple[str, bool], tuple[Estimate, bytes]] = {}
        # All that a step does for the browsers, however many or slow they are.
        board.on_step = partial(asyncio.get_running_loop().call_soon_threadsafe, self._wake)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/v1/events", self._events),
            web.get("/api/v1/frame", self._frame),
            web.get("/api/v1/history", self._history),
            web.get("/api/v1/readout", self._readout),
            web.get("/api/v1/nodes", self._nodes),
        ]

    def _wake(self) -> None:
        for listener in self._listeners:
            listener.set()

    def close(self) -> None:
        self._closing = True
        self._wake()

    async def _events(self, request: web.Request) -> web.StreamResponse:
        """A listener has a flag and no queue, so one that falls behind just misses steps."""
        if len(self._listeners) >= _MOST_LISTENERS:
            raise web.HTTPServiceUnavailable(text="too many pages are open")
        headers = {
            "Content-Type": "text/event-stream",
            "X-Accel-Buffering": "no",
            "Cache-Control": "no-cache",
        }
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
        with_values = request.query.get("values") != "0"
        latest = self._latest.get(key := (board.quantity, with_values))
        if latest is None or latest[0] is not estimate:
            body = await self._worker.run(
                lambda: dumps(self._frame_document(board, estimate, with_values))
            )
            latest = estimate, body
            if estimate is board.estimate:
                self._latest[key] = latest
        return json_response(latest[1])

    def _frame_document(self, board: Board, estimate: Estimate, with_values: bool) -> Document:
        grid, config, history = estimate.grid, board.own, board.history
        until = [each for each in history if each.estimate.step <= estimate.step]
        layers = _values_of(board, estimate) if with_values else {}
        trails: dict[str, list[object]] = {}
        for moment in until[-_TRAIL_STEPS:]:
            for node in moment.scene["nodes"]:
                if node["kind"] != "fixed" and node["at"]:
                    trails.setdefault(node["name"], []).append(node["at"])
        robots = {
            e["name"]
            for m in until[-_TRAIL_STEPS:]
            for e in m.scene["nodes"]
            if e["kind"] == "robot"
        }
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
            "legends": legends_of(board),
            "trails": [trail for name, trail in trails.items() if name in robots],
            "tracks": [trail for name, trail in trails.items() if name not in robots],
            "errors": [(m.estimate.step, m.summary["claimed_rmse"], m.real_rmse) for m in history],
        }

    async def _readout(self, request: web.Request) -> web.Response:
        """Every layer at one place. One outside the area is no error, as the pointer often is."""
        board, estimate = board_for(request, self._board), await self._maps.when(request)
        try:
            site = self._maps.site(request)
        except NotFound:
            return json_response({"pixel": None})

        def document() -> bytes:
            values = {
                name: shown_of(board, estimate, name).values[site] for name in colours_of(board)
            }
            values["low"], values["high"] = (end[0] for end in estimate.at(site).interval())
            known = {name: float(each) for name, each in values.items()}
            return dumps({"pixel": int(estimate.grid.pixel_of_site[site]), **known})

        return json_response(await self._worker.run(document))

    async def _nodes(self, request: web.Request) -> web.Response:
        """Of the latest step, for a fleet that is too large for a frame to list."""
        board, wanted = board_for(request, self._board), request.query.get("match", "")
        if (outcome := board.outcome) is None:
            return json_response({"nodes": []})
        listed = partial(node_documents, outcome, board.config.clock.step, wanted)
        return json_response(await self._worker.run(lambda: dumps({"nodes": listed()})))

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


def _values_of(board: Board, estimate: Estimate) -> dict[str, Floats]:
    low, high = estimate.interval()
    layers = {"mean": estimate.mean, "std": estimate.std, "low": low, "high": high}
    if board.own.threshold is not None:
        layers["chance"] = estimate.chance_above(board.own.threshold.limit)
    if (moment := board.moment_of(estimate)) is not None and moment.truth is not None:
        layers["truth"] = moment.truth
    return layers
