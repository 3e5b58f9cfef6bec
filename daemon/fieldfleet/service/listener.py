"""The HTTP port. It stays open while one application takes over from another."""

import asyncio
import os
from contextlib import AsyncExitStack

from aiohttp import web

from fieldfleet.errors import InputError
from fieldfleet.service.config import Config


class Listener:
    def __init__(self, config: Config, cleanup: AsyncExitStack) -> None:
        self._config, self._cleanup = config, cleanup
        self._server: asyncio.Server | None = None

    async def serve(self, app: web.Application) -> str:
        """New connections go to `app` from now on. Gives the URL."""
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
        await runner.setup()
        self._cleanup.push_async_callback(runner.cleanup)
        assert runner.server is not None
        self._handlers = runner.server
        host, port = self._config.http.address
        if self._server is None:
            self._server = await self._listen(host, port)
        self._cleanup.callback(self._server.close)  # before the application is shut down
        port = self._server.sockets[0].getsockname()[1]
        return f"http://{f'[{host}]' if ':' in host else host}:{port}"

    async def _listen(self, host: str, port: int) -> asyncio.Server:
        loop = asyncio.get_running_loop()
        try:
            return await loop.create_server(lambda: self._handlers(), host, port)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
            raise InputError(
                f"{self._config.path}: http.listen: cannot listen on {self._config.http.listen} "
                f"({cause}); choose another address"
            ) from None
