"""Puts the parts together and runs the loop. The event loop only waits; threads do the work."""

import asyncio
import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AsyncExitStack, suppress
from typing import Any

from fieldfleet.engine.engine import Engine
from fieldfleet.model.readings import length_of, opening_of
from fieldfleet.service import systemd
from fieldfleet.service.backlog import Backlog, Contact
from fieldfleet.service.board import Board
from fieldfleet.service.brokers import Brokers
from fieldfleet.service.clocks import Clock, LockstepClock, WallClock
from fieldfleet.service.config import Config
from fieldfleet.service.http import application
from fieldfleet.service.intake import Delivery, Intake
from fieldfleet.service.journal import Journal, readable
from fieldfleet.service.ledger import Ledger
from fieldfleet.service.listener import Listener
from fieldfleet.service.logs import log
from fieldfleet.service.metrics import Metrics
from fieldfleet.service.pilot import Pilot, restore_routes
from fieldfleet.service.publisher import Publisher
from fieldfleet.service.recollection import recollect
from fieldfleet.service.recovery import Progress, recover, set_back, sole_use
from fieldfleet.service.site import Site
from fieldfleet.service.startup import Startup, Stopped, require_supported_system
from fieldfleet.service.stepper import Stepper
from fieldfleet.service.stored_order import in_stored_order
from fieldfleet.service.vitals import Vitals
from fieldfleet.wire.messages import TickMessage

# After downtime the first map should have what the broker kept, so its step waits a little.
_CONNECT_SECONDS, _QUEUE_SECONDS, _LOOK_EVERY = 3.0, 20.0, 0.1
_STOPS_WITHIN = 5.0  # seconds that work under way gets, after a request to stop


class Daemon:
    def __init__(self, config: Config, wall_time: Callable[[], float] = time.time) -> None:
        require_supported_system()
        self.config, self.models = in_stored_order(config)
        self.model, self._wall_time = self.models[self.config.first], wall_time
        self._site = Site.of(self.config, self.model.grid)
        self.listening = threading.Event()
        self.url = ""
        self.abandoned = False  # it has stopped, and left a thread in the middle of its work
        self._metrics = Metrics(config.clock.step, config.quantities)
        self._stopping = threading.Event()
        self._wake: Callable[[], object] = lambda: None
        self._worker = ThreadPoolExecutor(1, "step")

    def stop(self) -> None:
        """From any thread. A step that does not finish soon is left for the next start to do."""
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
            listener = Listener(self.config, cleanup)
            try:
                self._assemble(*await self._recovered(listener, cleanup))
            except Stopped:
                log.info("stopped while recovering")
                return
            app = application(self.board, self._intake.instruct, self._site)
            self.url = await listener.serve(app)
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
            await self._let_finish(self._worker.submit(int))
            self._worker.shutdown(wait=False, cancel_futures=True)
            for task in done:
                task.result()
        log.info("stopped", step=self._ledger.closed)

    async def _let_finish(self, work: Future[Any]) -> None:
        await asyncio.to_thread(wait, [work], _STOPS_WITHIN)
        self.abandoned = not work.done()

    async def _recovered(
        self, listener: Listener, cleanup: AsyncExitStack
    ) -> tuple[Journal, Engine, int]:
        config, directory = self.config, self.config.storage.dir

        def work(progress: Progress) -> tuple[Journal, Engine, int]:
            with readable(directory):
                journal = Journal(directory, self.model.grid.projection, False, config.quantities)
                opened.append(journal)
                now = None if config.clock.mode == "lockstep" else self._wall_time()
                engine, closed = recover(config, self.models, journal, now, progress)
                restore_routes(engine.dispatcher.helm, journal)
            return journal, engine, closed

        def close() -> None:
            # A thread that was left may still use it. Closing is not needed to keep it whole.
            for journal in () if self.abandoned else opened:
                journal.close()

        opened: list[Journal] = []
        cleanup.enter_context(sole_use(directory))
        cleanup.callback(close)
        for cluster in config.clusters().values():
            cleanup.push_async_callback(asyncio.to_thread, cluster.close)
        startup = Startup(work, self._stopping)
        self.url = await listener.serve(startup.application())
        try:
            return await startup.result()
        finally:
            await self._let_finish(startup.ended)

    async def _steps(self) -> None:
        timed = self.config.clock.mode == "wall"
        if timed:
            await self._await_queue()
        while not self._stopping.is_set():
            step = await self._clock.next_step(self._ledger.closed)
            if timed and set_back(self.config, self._ledger.closed, self._clock.now()):
                await self._loop.run_in_executor(self._worker, self._stepper.rebuild)
            elif step is not None:
                await self._loop.run_in_executor(self._worker, self._stepper.step, step)

    async def _await_queue(self) -> None:
        seconds, step = self.config.clock.step, self._ledger.closed + 1
        if self._clock.now() - opening_of(step, seconds) < length_of(step, seconds) + 1e-3:
            return
        if await asyncio.to_thread(self._link.ready.wait, _CONNECT_SECONDS):
            deadline = time.monotonic() + _QUEUE_SECONDS
            await asyncio.sleep(_LOOK_EVERY)
            while self._intake.draining and time.monotonic() < deadline:
                await asyncio.sleep(_LOOK_EVERY)

    async def _supervise(self) -> None:
        """Feeds the watchdog, broker or no broker, unless something has hung."""
        while not (dead := self._dead_threads()):
            self._vitals.log_silences()
            if self.config.clock.mode == "wall":
                self._brokers.probe_if_quiet(self._announce, self._intake.sorter.has_echoed)
            if not self._vitals.stalls():
                systemd.notify(f"WATCHDOG=1\nSTATUS={'; '.join(self._unready()) or 'running'}")
            await asyncio.sleep(min((systemd.watchdog_seconds() or 6) / 3, 2))
        raise RuntimeError(dead[0])

    def _assemble(self, journal: Journal, engine: Engine, closed: int) -> None:
        config, grid, clock = self.config, self.model.grid, self.config.clock
        lockstep, helm = clock.mode == "lockstep", engine.dispatcher.helm
        self._clock: Clock = (
            LockstepClock(clock.step, closed)
            if lockstep
            else WallClock(clock.step, self._wall_time)
        )
        self._ledger = ledger = Ledger(journal, grid, config, closed)
        ledger.present = set(engine.roster.nodes)
        self._intake = intake = Intake(
            ledger, grid, self._clock, self._metrics, self._acknowledge, self._stored
        )
        intake.take_up(engine.roster.nodes.values(), helm.zones)
        self._brokers = Brokers(config, self._metrics, intake.deliver, self._connected)
        self._link = self._brokers.own
        intake.session_kept = lambda broker: self._brokers.links[broker].session_kept
        if not lockstep:
            late = clock.late_steps * clock.step
            ledger.backlog = Backlog(journal.mark("heard") or 0, late, self._contact)
        self._publisher = Publisher(self._link, config, grid)
        if journal.last_seq() and not recollect(journal):
            self._publisher.assume_retained(engine.roster.nodes.values())
        self._pilot = Pilot(helm, ledger, self._publisher, self._clock)
        boards = {
            name: Board(config, self._metrics, state, self._unready, self._unhealthy, name)
            for name, state in engine.states().items()
        }
        self.board = boards[config.first]
        self.board.boards = boards
        self._stepper = Stepper(
            engine,
            ledger,
            self.board,
            self._publisher,
            self._clock,
            self._stopping,
            self._pilot,
            {"brokers": self._brokers, "devices": intake.translator},
        )
        self._vitals = Vitals(config, self._brokers, intake, self._pilot, self._stepper)
        for name, meaning, source in (
            ("broker_connected", "1 while connected and subscribed.", self._link.ready.is_set),
            ("journal_size_bytes", "The journal's files on disk.", journal.size_bytes),
            ("journal_writable", "0 while readings cannot be stored.", lambda: not intake.problem),
        ):
            self._metrics.gauge(name, meaning).set_function(source)

    def _connect(self, cleanup: AsyncExitStack) -> None:
        self._intake.thread.start()
        self._pilot.thread.start()
        self._brokers.start()
        cleanup.callback(self._stepper.finish)
        cleanup.callback(self._brokers.close)
        cleanup.callback(lambda: self._publisher.announce(False, self._ledger.closed + 1))
        cleanup.callback(self._stop_threads)
        log.info(
            "started", http=self.url, broker=self.config.mqtt.url, pixels=self.model.grid.sites
        )
        self.listening.set()
        systemd.notify("READY=1")

    def _stop_threads(self) -> None:
        self._intake.stop()
        self._pilot.stop()
        self.abandoned |= self._intake.thread.is_alive() or self._pilot.thread.is_alive()

    def _connected(self) -> None:
        log.info("connected", broker=self.config.mqtt.url)
        self._metrics.connections.inc()
        self._announce()
        self._publisher.send_duties()

    def _announce(self) -> None:
        self._publisher.announce(True, self._ledger.closed + 1)

    def _contact(self) -> Contact | None:
        silent_for = self._link.silent_for
        is_cut_off = not self._link.open or self._brokers.is_deaf or math.isinf(silent_for)
        if is_cut_off or self._intake.problem:
            return None
        return Contact(self._link.number, silent_for)

    def _acknowledge(self, deliveries: Sequence[Delivery]) -> None:
        self._brokers.acknowledge(deliveries)

    def _stored(self, messages: int, ticks: list[TickMessage]) -> None:
        if isinstance(self._clock, LockstepClock):
            self._loop.call_soon_threadsafe(self._clock.stored, messages, ticks)

    def _unready(self) -> list[str]:
        return self._vitals.unready()

    def _dead_threads(self) -> list[str]:
        running = self.listening.is_set() and not self._stopping.is_set()
        return self._vitals.dead_threads() if running else []

    def _unhealthy(self) -> list[str]:
        return self._dead_threads() + self._vitals.stalls()
