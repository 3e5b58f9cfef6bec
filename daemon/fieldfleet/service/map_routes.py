"""The estimate over HTTP: at a point or whole, now, ahead, or at a recent step."""

import asyncio
import math
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from aiohttp import web

from fieldfleet.engine.estimate import Estimate
from fieldfleet.files.maps import FORMATS, Maps, writer_for
from fieldfleet.model.grid import OUTSIDE
from fieldfleet.model.quantities import UNNAMED, first_of
from fieldfleet.service.board import Board
from fieldfleet.service.web import NotFound, Worker, board_for, json_response, number, whole_number
from fieldfleet.wire.encode import dumps, exceedance_document, map_document, reconstruction_document
from fieldfleet.wire.findings import events_document

MAX_AHEAD = 100  # steps; each may cost as much as a step of the filter
_NONE_YET = "there is no estimate yet; it comes with the first reading"
_FORECASTS_KEPT = 4
_MOST_SLOW = 16  # forecasts that may wait, and likewise whole maps


class MapRoutes:
    def __init__(self, board: Board, worker: Worker) -> None:
        self._board, self._worker = board, worker
        # These may take long, so the live page never waits behind them.
        self._forecaster, self._exporter = Worker(_MOST_SLOW), Worker(_MOST_SLOW)
        self._forecasts: dict[tuple[str, int, int], asyncio.Task[Estimate]] = {}

    def close(self) -> None:
        self._forecaster.close()
        self._exporter.close()

    async def _forecast(self, board: Board, ahead: int) -> Estimate:
        """Requests for the same one share it, as all the tiles of one view do."""
        key = board.quantity, board.estimate.step, ahead
        if key not in self._forecasts:
            work = self._forecaster.run(partial(board.forecast, ahead))
            self._forecasts[key] = asyncio.create_task(work)
            self._forecasts[key].add_done_callback(partial(self._tidy, key))
        return await asyncio.shield(self._forecasts[key])

    def _tidy(self, key: tuple[str, int, int], ended: asyncio.Task[Estimate]) -> None:
        if ended.cancelled() or ended.exception():
            self._forecasts.pop(key, None)
        for old in [k for k, task in self._forecasts.items() if task.done()][:-_FORECASTS_KEPT]:
            del self._forecasts[old]

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/v1/estimate", self._estimate),
            web.get("/api/v1/map.{format}", self._map),
            web.get("/api/v1/reconstruction", self._reconstruction),
            web.get("/api/v1/exceedance", self._exceedance),
            web.get("/api/v1/field-events", self._field_events),
        ]

    def site(self, request: web.Request) -> int:
        grid = self._board.estimate.grid
        if "pixel" in request.query:
            site = grid.site_of_pixel[whole_number(request, "pixel", grid.size - 1)]
        elif "lat" in request.query or "lon" in request.query:
            site = grid.site_at(
                *grid.projection.from_lonlat(number(request, "lon"), number(request, "lat"))
            )
        else:
            site = grid.site_at(number(request, "x"), number(request, "y"))
        if site == OUTSIDE:
            raise NotFound(f"that place is outside the area, whose bounds are {grid.bounds}")
        return int(site)

    async def when(self, request: web.Request) -> Estimate:
        return await self._of(board_for(request, self._board), request)

    async def _of(self, board: Board, request: web.Request) -> Estimate:
        if "step" in request.query:
            step = whole_number(request, "step", 2**53)
            if (
                found := next((m.estimate for m in board.history if m.estimate.step == step), None)
            ) is None:
                raise NotFound(f"step {step} is not in memory; use `fieldfleet export map --step`")
            return found
        if "ahead" in request.query and (ahead := whole_number(request, "ahead", MAX_AHEAD)):
            return await self._forecast(board, ahead)
        return board.estimate

    async def _known(self, request: web.Request) -> Estimate:
        if (estimate := await self.when(request)).is_blank:
            raise NotFound(_NONE_YET)
        return estimate

    async def _field_events(self, request: web.Request) -> web.Response:
        estimate = (board := board_for(request, self._board)).estimate
        events = board.outcome.events if board.outcome else ()
        return json_response(
            events_document(events, estimate.grid, estimate.step, board.config.clock.step)
        )

    async def _estimate(self, request: web.Request) -> web.Response:
        site, estimate = self.site(request), await self._known(request)
        here, threshold = estimate.at(site), board_for(request, self._board).own.threshold
        low, high = here.interval()
        over = {"probability": float(here.chance_above(threshold.limit)[0])} if threshold else {}
        return json_response(
            {
                "mean": float(estimate.mean[site]),
                "std": float(estimate.std[site]),
                "step": estimate.step,
                "pixel": int(estimate.grid.pixel_of_site[site]),
                "interval90": [float(low[0]), float(high[0])],
                **over,
            }
        )

    async def _map(self, request: web.Request) -> web.Response:
        if request.match_info["format"] == "json":
            known = await self._known(request)
            return json_response(await self._exporter.run(lambda: dumps(map_document(known))))
        boards = self._board.boards
        if "quantity" in request.query:
            boards = {UNNAMED: board_for(request, self._board)}
        found = {label: await self._of(board, request) for label, board in boards.items()}
        estimates = {label: each for label, each in found.items() if not each.is_blank}
        if not estimates:
            raise NotFound(_NONE_YET)
        units = {label: boards[label].own.map.units for label in estimates}
        estimate = first_of(estimates)
        maps = Maps(estimate.grid, self._board.config.clock.step, units, [estimates])
        name = Path(f"map-{estimate.step}.{request.match_info['format']}")
        writer = writer_for(Path(name.name))

        def write() -> bytes:
            with TemporaryDirectory() as directory:
                writer(path := Path(directory, f"map{name.suffix}"), maps)
                return path.read_bytes()

        saved_as = {
            "Content-Disposition": f'attachment; filename="map-{estimate.step}{name.suffix}"'
        }
        kind = FORMATS[name.suffix.lower()][1]
        return web.Response(
            body=await self._exporter.run(write), content_type=kind, headers=saved_as
        )

    async def _reconstruction(self, request: web.Request) -> web.Response:
        outcome = board_for(request, self._board).outcome
        if outcome is None or outcome.coverage.reconstruction is None:
            raise NotFound("there is none; set coverage.reconstruct, and wait for a step")
        document = partial(reconstruction_document, outcome.coverage, outcome.step, math.inf)
        return json_response(await self._worker.run(lambda: dumps(document())))

    async def _exceedance(self, request: web.Request) -> web.Response:
        outcome = board_for(request, self._board).outcome
        if outcome is None or outcome.exceedance is None:
            raise NotFound("there is none; set threshold.limit, and wait for a step")
        document = partial(
            exceedance_document, outcome.exceedance, outcome.estimate.grid, outcome.step
        )
        return json_response(await self._worker.run(lambda: dumps(document())))
