"""The time before the daemon is ready: a recovery that reports its progress and can be stopped."""

import asyncio
import sqlite3
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

from aiohttp import web

from fieldfleet.errors import InputError
from fieldfleet.service import systemd
from fieldfleet.service.journal_file import OLDEST_SQLITE
from fieldfleet.service.logs import log
from fieldfleet.service.recovery import Progress
from fieldfleet.service.web import json_response

Result = TypeVar("Result")

_FIRST_WORD, _WORD_EVERY = 1.0, 5.0  # seconds
_LOOK_EVERY = 0.02
_MORE_TIME = 60_000_000  # microseconds that systemd is asked to wait


class Stopped(Exception):
    pass


def require_supported_system() -> None:
    if sys.platform not in ("linux", "darwin"):
        raise InputError(
            f"the daemon runs on Linux and macOS, and this is {sys.platform}; on Windows use WSL"
        )
    if sqlite3.sqlite_version_info < OLDEST_SQLITE:
        needed = ".".join(map(str, OLDEST_SQLITE))
        raise InputError(
            f"the journal needs SQLite {needed}, and this Python has {sqlite3.sqlite_version}; "
            "use a newer Python or system"
        )


class Startup(Generic[Result]):
    def __init__(self, work: Callable[[Progress], Result], stopping: threading.Event) -> None:
        self._work, self._stopping = work, stopping
        self._done, self._total = 0, 0
        self.ended: Future[Result] = Future()

    @property
    def _state(self) -> str:
        steps = f": {self._done:,} of {self._total:,} steps" if self._total else ""
        return f"recovering from the journal{steps}"

    def application(self) -> web.Application:
        """It is healthy, and not ready."""

        async def answer(request: web.Request) -> web.Response:
            response = self._response_to(request.path)
            response.force_close()  # or a client that keeps its connection would stay with this app
            return response

        app = web.Application()
        app.router.add_get("/{path:.*}", answer)
        return app

    def _response_to(self, path: str) -> web.Response:
        if path == "/healthz":
            return json_response({"ok": True, "problems": []})
        if path == "/metrics":
            return web.Response(text=f"# {self._state}\n", status=503)
        return json_response({"ok": False, "problems": [self._state], "error": self._state}, 503)

    async def result(self) -> Result:
        """Raises `Stopped` at a request to stop; the work then ends at its next step."""
        threading.Thread(target=self._run, name="recovery", daemon=True).start()
        due = time.monotonic() + _FIRST_WORD
        while not self.ended.done():
            if self._stopping.is_set():
                raise Stopped
            if time.monotonic() > due:
                due += _WORD_EVERY
                log.info(self._state)
                systemd.notify(f"EXTEND_TIMEOUT_USEC={_MORE_TIME}\nSTATUS={self._state}")
            await asyncio.sleep(_LOOK_EVERY)
        return self.ended.result()

    def _run(self) -> None:
        try:
            self.ended.set_result(self._work(self._note))
        except BaseException as error:
            self.ended.set_exception(error)

    def _note(self, done: int, total: int) -> None:
        if self._stopping.is_set():
            raise Stopped
        self._done, self._total = max(done, 0), total
