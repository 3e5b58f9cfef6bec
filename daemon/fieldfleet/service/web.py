"""What the HTTP routes share."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from aiohttp import web

from fieldfleet.errors import InputError
from fieldfleet.estimation.tiled import StateLost
from fieldfleet.service.board import Board
from fieldfleet.wire.encode import dumps

Result = TypeVar("Result")

_MOST_WAITING = 32


class NotFound(InputError):
    pass


def json_response(document: object, status: int = 200) -> web.Response:
    body = document if isinstance(document, bytes) else dumps(document)
    return web.Response(body=body, status=status, content_type="application/json")


@web.middleware
async def errors_as_json(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    try:
        return await handler(request)
    except StateLost as error:
        return json_response({"error": str(error)}, 503)
    except InputError as error:
        return json_response({"error": str(error)}, 404 if isinstance(error, NotFound) else 400)


def board_for(request: web.Request, first: Board) -> Board:
    if (name := request.query.get("quantity")) is None:
        return first
    if name not in first.boards:
        known = ", ".join(filter(None, first.boards)) or "no names"
        raise NotFound(f"there is no such quantity; the config has {known}")
    return first.boards[name]


def number(request: web.Request, name: str) -> float:
    try:
        value = float(request.query.get(name, ""))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{name} must be given, as a number")
    return value


def whole_number(request: web.Request, name: str, most: int) -> int:
    if not (0 <= (value := number(request, name)) <= most and value.is_integer()):
        raise InputError(f"{name} must be a whole number from 0 to {most}")
    return int(value)


class Worker:
    """One thread for a kind of request that computes, so that many cannot crowd out the step."""

    def __init__(self, most_waiting: int = _MOST_WAITING) -> None:
        self._thread, self._waiting = ThreadPoolExecutor(1, "http"), 0
        self._most_waiting = most_waiting

    async def run(self, work: Callable[[], Result]) -> Result:
        if self._waiting >= self._most_waiting:
            raise web.HTTPServiceUnavailable(
                text="too many requests are waiting", headers={"Retry-After": "1"}
            )
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)
        finally:
            self._waiting -= 1

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
