"""A simulated boat on a MAVLink port of this computer, in real time, for rehearsing a bridge."""

import threading
import time
from functools import partial
from typing import Any

from fieldfleet.bridges.loop import Loop
from fieldfleet.bridges.mavlink.port import Port
from fieldfleet.errors import InputError
from fieldfleet.service.config import Config
from fieldfleet_sim.autopilot import Autopilot
from fieldfleet_sim.world import World

_LOOPBACK = ("127.0.0.1", "localhost")
_AUTOPILOT = 1, 1  # its system and component


class Rehearsal:
    def __init__(self, world: World, config: Config, url: str) -> None:
        kind, _, address = url.partition(":")
        if kind not in ("udpin", "udpout", "tcpin") or address.partition(":")[0] not in _LOOPBACK:
            raise InputError(
                "--mavlink must stay on this computer; write it like udpout:127.0.0.1:14551"
            )
        grid = world.model.grid
        if not grid.projection.on_earth or config.clock.mode != "wall":
            raise InputError(
                f'{config.path}: --mavlink needs an area.crs on Earth, and clock.mode = "wall"'
            )
        self._world, self._loop = world, Loop()
        home = config.fleet.home
        vessel = world.launch(None if home is None else home.on(grid))
        self.autopilot = Autopilot(
            vessel, world.settings.mavlink, partial(world.sense, rng=vessel.rng)
        )
        self._port = Port(url, _AUTOPILOT, self._deliver)
        self._thread = threading.Thread(target=self._loop.run, args=[self._tick], daemon=True)
        self._began = time.monotonic()

    def __enter__(self) -> "Rehearsal":
        self._began = time.monotonic()
        self._port.start()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.stop()
        self._thread.join()
        self._port.close()

    def _deliver(self, message: Any) -> None:
        self._loop.post(lambda: self._send(self.autopilot.hear(message)))

    def _send(self, messages: list[Any]) -> None:
        for message in messages:
            self._port.send(message)

    def _tick(self, _now: float) -> str:
        self._send(self.autopilot.advance(time.monotonic() - self._began))
        self._world.logbook.judge([self.autopilot.vessel], self._world.waters)
        return "simulating"

    def added_to(self, report: dict[str, float | None]) -> dict[str, float | None]:
        return report | {
            "readings": (report["readings"] or 0) + self.autopilot.values_sent,
            "aground": self._world.logbook.aground,
            "driven": self.autopilot.vessel.travelled,
        }
