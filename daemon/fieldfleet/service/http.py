"""The read-only HTTP routes."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from fieldfleet.engine.estimator import Estimate
from fieldfleet.errors import InputError
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.service.board import Board
from fieldfleet.wire.encode import dumps, reconstruction_document

MAX_AHEAD = 100  # steps; each may cost as much as a step of the filter

Result = TypeVar("Result")
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


def json_response(document: object, status: int = 200) -> web.Response:
    return web.Response(body=dumps(document), status=status, content_type="application/json")


class NotFound(InputError):
    pass


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except InputError as error:
        return json_response({"error": str(error)}, 404 if isinstance(error, NotFound) else 400)


def number(request: web.Request, name: str) -> float:
    try:
        value = float(request.query.get(name, ""))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{name} must be given, as a number")
    return value


class Api:
    def __init__(self, board: Board) -> None:
        self._board = board
        # One worker: requests queue behind each other, and cannot crowd out the step.
        self._worker = ThreadPoolExecutor(1, "http")

    def application(self) -> web.Application:
        application = web.Application(middlewares=[_errors_as_json])
        application.add_routes(
            [
                web.get("/metrics", self._metrics),
                web.get("/healthz", self._health),
                web.get("/readyz", self._readiness),
                web.get("/api/v1/estimate", self._estimate),
                web.get("/api/v1/step", self._step),
                web.get("/api/v1/reconstruction", self._reconstruction),
            ]
        )
        return application

    async def _metrics(self, _: web.Request) -> web.Response:
        body = generate_latest(self._board.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def _health(self, _: web.Request) -> web.Response:
        return _verdict(self._board.unhealthy())

    async def _readiness(self, _: web.Request) -> web.Response:
        return _verdict(self._board.unready())

    async def _step(self, _: web.Request) -> web.Response:
        if self._board.summary is None:
            raise NotFound("no step has closed yet")
        return json_response(self._board.summary)

    async def _reconstruction(self, _: web.Request) -> web.Response:
        outcome = self._board.outcome
        if outcome is None or outcome.coverage.reconstruction is None:
            raise NotFound("there is none; set coverage.reconstruct, and wait for a step")
        document = partial(reconstruction_document, outcome.coverage, outcome.step, math.inf)
        body = await self._beside(lambda: dumps(document()))
        return web.Response(body=body, content_type="application/json")

    async def _beside(self, work: Callable[[], Result]) -> Result:
        return await asyncio.get_running_loop().run_in_executor(self._worker, work)

    async def _estimate(self, request: web.Request) -> web.Response:
        site = self._site(request)
        estimate = await self._when(request)
        low, high = estimate.interval()
        return json_response(
            {
                "mean": float(estimate.mean[site]),
                "std": float(estimate.std[site]),
                "step": estimate.step,
                "pixel": int(estimate.grid.pixel_of_site[site]),
                "interval90": [float(low[site]), float(high[site])],
            }
        )

    def _site(self, request: web.Request) -> int:
        grid = self._board.estimate.grid
        if "lat" in request.query or "lon" in request.query:
            lon, lat = number(request, "lon"), number(request, "lat")
            site = grid.site_at(*grid.projection.from_lonlat(lon, lat))
        else:
            site = grid.site_at(number(request, "x"), number(request, "y"))
        if site == OUTSIDE:
            raise NotFound(f"that place is outside the area, whose bounds are {grid.bounds}")
        return int(site)

    async def _when(self, request: web.Request) -> Estimate:
        ahead = number(request, "ahead") if "ahead" in request.query else 0.0
        if not (0 <= ahead <= MAX_AHEAD and ahead.is_integer()):
            raise InputError(f"ahead must be a whole number of steps from 0 to {MAX_AHEAD}")
        if not ahead:
            return self._board.estimate
        estimator = self._board.estimator
        return await self._beside(lambda: estimator.predict(int(ahead)).estimate())


def _verdict(problems: list[str]) -> web.Response:
    return json_response({"ok": not problems, "problems": problems}, 503 if problems else 200)
