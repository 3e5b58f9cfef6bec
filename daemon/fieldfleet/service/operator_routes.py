"""Commands over HTTP, for whoever has the operator's token. They are stored like those over MQTT.

The token comes in a header and never in a cookie. Another site's page cannot set that header, as no
answer here allows it, and so it cannot make an operator's browser send a command.
"""

import asyncio
import hmac
import json
from collections.abc import Callable
from concurrent.futures import Future

from aiohttp import web

from fieldfleet.service.board import Board
from fieldfleet.service.logs import Throttle, log
from fieldfleet.service.web import json_response
from fieldfleet.wire.decode import Refused

Instruct = Callable[[str, bytes], Future[None]]  # a topic less the prefix, and its payload

_STORED_WITHIN = 10.0  # seconds


class OperatorRoutes:
    def __init__(self, board: Board, token: str | None, instruct: Instruct | None) -> None:
        self._board = board
        self._token, self._instruct, self._throttle = token, instruct, Throttle(1)

    @property
    def are_on(self) -> bool:
        return bool(self._token and self._instruct)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/v1/operator", self._handle),
            web.post("/api/v1/control", self._handle),
            web.put("/api/v1/nogo/{name}", self._handle),
            web.delete("/api/v1/nogo/{name}", self._handle),
        ]

    def _refusal(self, request: web.Request) -> tuple[int, str] | None:
        if not self.are_on:
            return 403, "the controls are off; set http.token_file"
        if request.headers.get("Sec-Fetch-Site", "none") not in ("same-origin", "none"):
            return 403, "a command must come from the daemon's own page"
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(given, f"Bearer {self._token}".encode()):
            if self._throttle.allows("token"):
                log.warning("a request had no token, or a wrong one", sender=request.remote)
            return 401, "the token is missing or wrong"
        return None

    async def _handle(self, request: web.Request) -> web.Response:
        if (refusal := self._refusal(request)) is not None:
            response = json_response({"error": refusal[1]}, refusal[0])
            response.headers["WWW-Authenticate"] = "Bearer"
            return response
        if request.method in ("GET", "HEAD") or self._instruct is None:
            return json_response({"ok": True})
        name = request.match_info.get("name")
        payload = b"" if request.method == "DELETE" else await request.read()
        if not payload and request.method != "DELETE":
            return json_response({"error": "the body is empty"}, 400)
        topic = "control" if name is None else f"nogo/{name}"
        try:
            stored = asyncio.wrap_future(self._instruct(topic, payload))
            await asyncio.wait_for(asyncio.shield(stored), _STORED_WITHIN)
        except Refused as refused:
            return json_response({"error": refused.detail}, 400)
        except TimeoutError:
            return json_response({"error": "it is not stored yet, and waits; see /readyz"}, 503)
        log.info("an operator's command", topic=topic, sender=request.remote)
        node = json.loads(payload).get("node") if name is None else None
        outcome = self._board.outcome
        if node is not None and node not in {
            each.name for each in (outcome.nodes if outcome else ())
        }:
            return json_response({"ok": True, "warning": "no node of that name is in the fleet"})
        return json_response({"ok": True})
