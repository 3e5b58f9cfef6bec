"""Puts the parts together and runs the loop. The event loop only waits; threads do the work."""

import asyncio
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, suppress

from aiohttp import web

from fieldfleet.errors import InputError
from fieldfleet.model.readings import length_of, opening_of
from fieldfleet.service import systemd
from fieldfleet.service.board import Board
from fieldfleet.service.clocks import Clock, LockstepClock, WallClock
from fieldfleet.service.config import Config
from fieldfleet.service.http import application
from fieldfleet.service.intake import Delivery, Intake
from fieldfleet.service.journal import Journal, readable
from fieldfleet.service.ledger import Ledger
from fieldfleet.service.link import Link
from fieldfleet.service.logs import log
from fieldfleet.service.metrics import Metrics
from fieldfleet.service.pilot import Pilot, restore_routes
from fieldfleet.service.publisher import Publisher
from fieldfleet.service.recovery import recover, set_back, sole_use
from fieldfleet.service.stepper import Stepper
from fieldfleet.wire.commands import SUBSCRIPTIONS
from fieldfleet.wire.encode import dumps
from fieldfleet.wire.messages import TickMessage
from fieldfleet.wire.topics import Topics

# After downtime, closing a step would make the readings that the broker kept too late. So the
# first step waits for them: this long for a connection, then until they pause or are up to date.
_BACKLOG_CONNECT_SECONDS = 3
_BACKLOG_QUIET_SECONDS = 0.3
_BACKLOG_TRICKLE = 100  # other messages in that time
_BACKLOG_MOST_SECONDS = 120


class Daemon:
    def __init__(self, config: Config, wall_time: Callable[[], float] = time.time) -> None:
        self.config, self.model, self._wall_time = config, config.build_model(), wall_time
        self.listening = threading.Event()
        self.url = ""
        self._metrics = Metrics(config.clock.step)
        self._stopping = threading.Event()
        self._wake: Callable[[], object] = lambda: None
        self._worker = ThreadPoolExecutor(1, "step")

    def stop(self) -> None:
        """From any thread. A step that is under way finishes first."""
        self._stopping.set()
        with suppress(RuntimeError):  # the loop has ended already
            self._wake()

    def reload(self) -> None:
        """From any thread; it happens between two steps."""
        if self.listening.is_set() and not self._stopping.is_set():
            systemd.notify("RELOADING=1")
            self._worker.submit(self._stepper.reload).add_done_callback(
                lambda _: systemd.notify("READY=1")
            )

    async def run(self) -> None:
        self._loop = asyncio.get_running_loop()
        stopped = asyncio.Event()
        self._wake = lambda: self._loop.call_soon_threadsafe(stopped.set)
        async with AsyncExitStack() as cleanup:
            self._open(cleanup)
            await self._serve(cleanup)
            self._connect(cleanup)
            tasks = [
                asyncio.create_task(each)
                for each in (self._steps(), self._supervise(), stopped.wait())
            ]
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            self._stopping.set()
            systemd.notify("STOPPING=1")
            for task in tasks:
                task.cancel()
            await asyncio.to_thread(self._worker.shutdown)
            for task in done:
                task.result()
        log.info("stopped", step=self._ledger.closed)

    async def _steps(self) -> None:
        timed = self.config.clock.mode == "wall"
        if timed:
            await self._await_backlog()
        while not self._stopping.is_set():
            step = await self._clock.next_step(self._ledger.closed)
            if timed and set_back(self.config, self._ledger.closed, self._clock.now()):
                await self._loop.run_in_executor(self._worker, self._stepper.rebuild)
            elif step is not None:
                await self._loop.run_in_executor(self._worker, self._stepper.step, step)

    async def _await_backlog(self) -> None:
        began, started, clock = time.monotonic(), self._clock.now(), self.config.clock
        step = self._ledger.closed + 1
        if started - opening_of(step, clock.step) < length_of(step, clock.step) + 1e-3:
            return
        await asyncio.to_thread(self._link.ready.wait, _BACKLOG_CONNECT_SECONDS)
        intake = self._intake
        while time.monotonic() - began < _BACKLOG_MOST_SECONDS and intake.newest < started:
            deliveries, readings = intake.deliveries, intake.readings
            await asyncio.sleep(_BACKLOG_QUIET_SECONDS)
            # Robots that report their position never fall quiet.
            trickle = intake.deliveries - deliveries <= _BACKLOG_TRICKLE
            if trickle and intake.readings == readings and intake.idle:
                break

    async def _supervise(self) -> None:
        """Feeds the watchdog, broker or no broker, unless a step has hung."""
        while not (dead := self._dead_threads()):
            if not self._unhealthy():
                systemd.notify(f"WATCHDOG=1\nSTATUS={'; '.join(self._unready()) or 'running'}")
            await asyncio.sleep(min((systemd.watchdog_seconds() or 6) / 3, 2))
        raise RuntimeError(dead[0])

    def _open(self, cleanup: AsyncExitStack) -> None:
        config, grid, step = self.config, self.model.grid, self.config.clock.step
        cleanup.enter_context(sole_use(config.storage.dir))
        lockstep = config.clock.mode == "lockstep"
        with readable(config.storage.dir):
            journal = Journal(config.storage.dir, grid.projection)
            cleanup.callback(journal.close)
            engine, closed = recover(
                config, self.model, journal, None if lockstep else self._wall_time()
            )
        self._clock: Clock = (
            LockstepClock(step, closed) if lockstep else WallClock(step, self._wall_time)
        )
        self._ledger = Ledger(journal, grid, config, closed)
        self._ledger.present = set(engine.roster.nodes)
        self._intake = Intake(
            self._ledger, grid, self._clock, self._metrics, self._acknowledge, self._stored
        )
        topics = Topics(config.mqtt.prefix)
        wanted = [topics.node("+", "reading"), topics.node("+", "status")]
        wanted += map(topics.of, [*SUBSCRIPTIONS, *["tick"] * lockstep])
        wanted += dict.fromkeys(source.subscription for source in config.source)
        for node in engine.roster.nodes.values():
            self._intake.translator.locate(node.name, node.located, node.x, node.y)
        with config.blamed("mqtt"):
            self._link = Link(
                config.mqtt,
                config.mqtt.client_id or f"fieldfleet:{config.mqtt.prefix}".replace("/", ":"),
                wanted,
                self._intake.deliver,
                durable=True,
                will=(topics.of("status"), dumps({"online": False})),
                on_ready=self._connected,
            )
        self._publisher = Publisher(self._link, config, grid)
        restore_routes(engine.dispatcher.helm, journal)
        self._pilot = Pilot(engine.dispatcher.helm, self._ledger, self._publisher, self._clock)
        self.board = Board(
            config, self._metrics, engine.tracker.current, self._unready, self._unhealthy
        )
        self._stepper = Stepper(
            engine, self._ledger, self.board, self._publisher, self._clock, self._stopping
        )
        for name, meaning, source in (
            ("broker_connected", "1 while connected and subscribed.", self._link.ready.is_set),
            ("journal_size_bytes", "The journal's files on disk.", journal.size_bytes),
            (
                "journal_writable",
                "0 while readings cannot be stored.",
                lambda: not self._intake.problem,
            ),
        ):
            self._metrics.gauge(name, meaning).set_function(source)

    async def _serve(self, cleanup: AsyncExitStack) -> None:
        runner = web.AppRunner(application(self.board), access_log=None, shutdown_timeout=1)
        await runner.setup()
        cleanup.push_async_callback(runner.cleanup)
        host, port = self.config.http.address
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
            raise InputError(
                f"{self.config.path}: http.listen: cannot listen on {self.config.http.listen} "
                f"({cause}); choose another address"
            ) from None
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}"

    def _connect(self, cleanup: AsyncExitStack) -> None:
        self._intake.thread.start()
        self._pilot.thread.start()
        self._link.start()
        cleanup.callback(self._stepper.finish)
        cleanup.callback(self._link.close)
        cleanup.callback(lambda: self._publisher.announce(False, self._ledger.closed + 1))
        cleanup.callback(self._pilot.stop)
        cleanup.callback(self._intake.stop)
        log.info(
            "started", http=self.url, broker=self.config.mqtt.url, pixels=self.model.grid.sites
        )
        self.listening.set()
        systemd.notify("READY=1")

    def _connected(self) -> None:
        log.info("connected", broker=self.config.mqtt.url)
        self._metrics.connections.inc()
        self._publisher.announce(True, self._ledger.closed + 1)

    def _acknowledge(self, deliveries: Sequence[Delivery]) -> None:
        self._link.acknowledge(deliveries)

    def _stored(self, messages: int, ticks: list[TickMessage]) -> None:
        if isinstance(self._clock, LockstepClock):
            self._loop.call_soon_threadsafe(self._clock.stored, messages, ticks)

    def _unready(self) -> list[str]:
        return [
            problem
            for problem in (self._link.problem, self._intake.problem, self._stepper.problem)
            if problem
        ]

    def _dead_threads(self) -> list[str]:
        alive = {"MQTT": self._link.alive, "intake": self._intake.thread.is_alive()}
        alive["pilot"] = self._pilot.thread.is_alive()
        running = self.listening.is_set() and not self._stopping.is_set()
        return [f"the {name} thread has died" for name, up in alive.items() if running and not up]

    def _unhealthy(self) -> list[str]:
        since, limit = self._stepper.busy_since, self.config.clock.stall
        hung = since is not None and time.monotonic() - since > limit
        return self._dead_threads() + [f"a step has run for over {limit:g} s"] * hung
