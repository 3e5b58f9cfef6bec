"""Puts the parts together and runs the loop. The event loop only waits; threads do the work."""

import asyncio
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, AsyncExitStack, suppress

from aiohttp import web

from fieldfleet.engine.events import step_of
from fieldfleet.errors import InputError
from fieldfleet.files.text import naming
from fieldfleet.service.board import Board
from fieldfleet.service.clocks import Clock, LockstepClock, WallClock
from fieldfleet.service.config import Config
from fieldfleet.service.http import Api
from fieldfleet.service.intake import Delivery, Intake
from fieldfleet.service.journal import Journal
from fieldfleet.service.ledger import Ledger
from fieldfleet.service.link import Link
from fieldfleet.service.logs import log
from fieldfleet.service.metrics import Metrics
from fieldfleet.service.publisher import Publisher
from fieldfleet.wire.commands import SUBSCRIPTIONS
from fieldfleet.wire.encode import dumps, summary_document
from fieldfleet.wire.messages import TickMessage
from fieldfleet.wire.topics import Topics


class Daemon:
    def __init__(self, config: Config) -> None:
        self.config, self.model = config, config.build_model()
        self.listening = threading.Event()
        self.url = ""
        self._topics = Topics(config.mqtt.prefix)
        self._metrics = Metrics(config.clock.step)
        self._stopping = threading.Event()
        self._wake: Callable[[], object] = lambda: None

    def stop(self) -> None:
        """From any thread. A step that is under way finishes first."""
        self._stopping.set()
        with suppress(RuntimeError):  # the loop has ended already
            self._wake()

    async def run(self) -> None:
        self._loop = loop = asyncio.get_running_loop()
        stopped = asyncio.Event()
        self._wake = lambda: loop.call_soon_threadsafe(stopped.set)
        async with AsyncExitStack() as cleanup:
            self._open(cleanup)
            await self._serve(cleanup)
            self._connect(cleanup)
            worker = cleanup.enter_context(ThreadPoolExecutor(1, "step"))
            halt = asyncio.ensure_future(stopped.wait())
            cleanup.callback(halt.cancel)
            while not self._stopping.is_set():
                due = asyncio.ensure_future(self._clock.next_step(self._ledger.closed))
                await asyncio.wait([due, halt], return_when=asyncio.FIRST_COMPLETED)
                if not due.cancel():
                    await loop.run_in_executor(worker, self._step, due.result())
        log.info("stopped", step=self._ledger.closed)

    def _open(self, cleanup: AsyncExitStack) -> None:
        config, grid = self.config, self.model.grid
        with naming(config.storage.dir):
            config.storage.dir.mkdir(parents=True, exist_ok=True)
        journal = Journal(config.storage.dir, grid.projection)
        cleanup.callback(journal.close)
        lockstep = config.clock.mode == "lockstep"
        closed = -1 if lockstep else step_of(time.time(), config.clock.step) - 1
        step = config.clock.step
        self._clock: Clock = LockstepClock(step, closed) if lockstep else WallClock(step)
        self._ledger = Ledger(journal, grid, config, closed)
        self._engine = config.build_engine(self.model, closed + 1)
        self._intake = Intake(
            self._ledger, grid, self._clock, self._metrics, self._acknowledge, self._stored
        )
        wanted = [self._topics.node("+", "reading"), self._topics.node("+", "status")]
        wanted += map(self._topics.of, SUBSCRIPTIONS)
        self._link = Link(
            config.mqtt,
            config.mqtt.client_id or f"fieldfleet:{config.mqtt.prefix}".replace("/", ":"),
            wanted + [self._topics.of("tick")] * lockstep,
            self._intake.deliver,
            durable=True,
            will=(self._topics.of("status"), dumps({"online": False})),
            on_ready=lambda: self._announce(online=True),
        )
        self._publisher = Publisher(self._link, config.mqtt)
        start = self._engine.tracker.current
        self.board = Board(
            config, self._metrics, start, start.estimate(), self._unready, self._unhealthy
        )
        connected = self._metrics.gauge("broker_connected", "1 while connected and subscribed.")
        connected.set_function(self._link.ready.is_set)

    async def _serve(self, cleanup: AsyncExitStack) -> None:
        application = Api(self.board).application()
        runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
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
        self._link.start()
        cleanup.callback(self._link.close)
        cleanup.callback(self._announce, online=False)
        cleanup.callback(self._intake.stop)
        log.info(
            "started", http=self.url, broker=self.config.mqtt.url, pixels=self.model.grid.sites
        )
        self.listening.set()

    def _announce(self, online: bool) -> None:
        if not self._link.ready.is_set():
            return
        clock = self.config.clock
        status = {
            "online": online,
            "mode": clock.mode,
            "step_seconds": clock.step,
            "next_step": self._ledger.closed + 1,
        }
        self._link.publish(self._topics.of("status"), dumps(status), retain=True, qos=1)

    def _acknowledge(self, deliveries: Sequence[Delivery]) -> None:
        self._link.acknowledge(deliveries)

    def _stored(self, messages: int, ticks: list[TickMessage]) -> None:
        if isinstance(self._clock, LockstepClock):
            self._loop.call_soon_threadsafe(self._clock.stored, messages, ticks)

    def _unready(self) -> list[str]:
        return [problem for problem in (self._link.problem, self._intake.problem) if problem]

    def _unhealthy(self) -> list[str]:
        alive = {"MQTT": self._link.alive, "intake": self._intake.thread.is_alive()}
        started = self.listening.is_set()
        return [f"the {name} thread has died" for name, up in alive.items() if started and not up]

    def _step(self, step: int) -> None:
        config, metrics, began = self.config, self._metrics, time.monotonic()
        timed = config.clock.mode == "wall"
        deadline = began + config.planning.deadline * config.clock.step

        def should_stop() -> bool:
            return self._stopping.is_set() or (timed and time.monotonic() > deadline)

        def phase(name: str) -> AbstractContextManager[object]:
            return metrics.phase_time.labels(name).time()

        with phase("read"):
            readings, events = self._ledger.close(step)
        outcome = self._engine.step(step, readings, events, should_stop, phase)
        with phase("publish"):
            summary = summary_document(outcome, config.clock.step)
            board = self.board
            board.estimator, board.estimate = self._engine.tracker.current, outcome.estimate
            board.outcome, board.summary = outcome, summary
            metrics.record(outcome)
            if not timed:
                self._announce(online=True)
            self._publisher.publish(outcome, summary, self._clock.now())
        took = time.monotonic() - began
        metrics.step_time.observe(took)
        metrics.overruns.inc(timed and took > config.clock.step)
        log.debug("step", step=step, readings=outcome.readings, seconds=round(took, 4))
