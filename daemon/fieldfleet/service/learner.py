"""Fits a model in the background, for a daemon that was given none.

The fit has a process of its own, so that it competes with a step for neither the GIL nor BLAS.
Its result goes through the journal like any other instruction.
"""

import io
import multiprocessing
import os
import sqlite3
import threading
from collections.abc import Mapping
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from fieldfleet.engine.engine import Outcome
from fieldfleet.engine.events import ModelChange
from fieldfleet.errors import InputError
from fieldfleet.files.models import read_model, write_model
from fieldfleet.learning.fitting import fit_readings
from fieldfleet.learning.ground import Ground
from fieldfleet.learning.report import as_settings
from fieldfleet.learning.schedule import MOST_READINGS, RefitSchedule
from fieldfleet.model.readings import step_of
from fieldfleet.service.clocks import Clock
from fieldfleet.service.config import Config
from fieldfleet.service.ledger import Batch, Ledger
from fieldfleet.service.logs import log, named
from fieldfleet.service.place_record import Recorder, to_learn_from


def _fit(pipe: Connection) -> None:
    with suppress(OSError):
        os.nice(10)
    with suppress(KeyboardInterrupt, EOFError, BrokenPipeError):
        readings, ground, step, windy = pipe.recv()
        fit = fit_readings(readings, ground.grid, step, ground=ground, may_link=not windy)
        write_model(file := io.BytesIO(), fit.model)
        pipe.send_bytes(b"" if fit.is_guess else file.getvalue())


class Learner:
    def __init__(
        self, ledger: Ledger, ground: Ground, clock: Clock, fitted: bool, recorder: Recorder
    ) -> None:
        self._ledger, self._ground, self._clock, self._recorder = ledger, ground, clock, recorder
        self._journal = recorder.journal  # of its quantity
        self._schedule = RefitSchedule(self._config.sensors.refit_steps)
        if fitted:
            # With no schedule to recall, wait as long as after the last fit.
            origin = ledger.journal.mark("origin") or 0
            steps = ledger.closed - step_of(origin, ledger.config.clock.step)
            self._schedule.note(MOST_READINGS, max(steps, 1))
            self._schedule.take_if_due()
        self._thread: threading.Thread | None = None
        self._process: Any = None
        self._stopping = self._owed = False

    @property
    def _config(self) -> Config:
        return self._ledger.config.of(self._journal.quantity)

    @property
    def busy(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def remembered(self) -> dict[str, Any]:
        return {"schedule": self._schedule.remembered(), "owed": self._owed}

    def recall(self, remembered: Mapping[str, Any]) -> None:
        """A fit that was cut short is begun again at the next step."""
        self._schedule = RefitSchedule(self._schedule.every, *remembered["schedule"])
        self._owed = remembered["owed"]

    def consider(self, outcome: Outcome, windy: bool, wait: bool = False) -> None:
        """`windy` says that a live wind is in force, which the model must stay free to follow.

        With `wait`, a fit that is due is put off, as another quantity's is running.
        """
        self._schedule.note(outcome.readings, contradicted=outcome.contradicted)
        if self.busy or wait:
            return
        if not (self._schedule.take_if_due() or self._owed):
            return
        self._owed = True
        self._thread = threading.Thread(
            target=self._refit, args=[outcome.distrusted, windy], name="learner", daemon=True
        )
        self._thread.start()
        if self._ledger.config.clock.mode == "lockstep":
            self._thread.join()  # so that a seed repeats a run

    def _refit(self, faulty: list[str], windy: bool) -> None:
        config, context = self._config, multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        try:
            self._recorder.update(faulty)
            readings = to_learn_from(self._journal, self._ground.grid, config, faulty)
            self._process = context.Process(target=_fit, args=[theirs], daemon=True)
            self._process.start()
            theirs.close()
            ours.send((readings, self._ground, config.clock.step, windy))
            if not (body := ours.recv_bytes()):
                log.info("the readings are too few or too alike to learn from yet")
                return
            model = config.adapted(read_model(io.BytesIO(body)), self._ground, config.clock.step)
            config.sizing(model)
            now, name = self._clock.now(), self._journal.quantity
            change = ModelChange(now, model, name), self._journal.key("model"), body
            self._ledger.store(Batch(instructions=[change]), now)
            log.info(
                "learned a model", **named(name), readings=len(readings.time), **as_settings(model)
            )
        except (EOFError, OSError, sqlite3.Error, InputError) as error:
            if not self._stopping:
                log.warning("a refit failed; keeping the model", cause=repr(error))
        finally:
            self._owed = self._stopping
            ours.close()
            if self._process is not None and self._process.pid:
                self._process.join()

    def stop(self) -> None:
        self._stopping = True
        while self._thread is not None and self._thread.is_alive():
            if self._process is not None and self._process.pid:
                self._process.kill()
            self._thread.join(0.1)
