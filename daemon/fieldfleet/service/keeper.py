"""What the daemon does for one quantity beside mapping it: learning, saving and logging."""

from typing import NamedTuple

from fieldfleet.engine.estimator import Estimator
from fieldfleet.engine.outcome import Outcome
from fieldfleet.engine.quantity import Quantity
from fieldfleet.service.checkpoint import Sightings, identity_of, write_checkpoint
from fieldfleet.service.clocks import Clock
from fieldfleet.service.fingerprint import fingerprint
from fieldfleet.service.learner import Learner
from fieldfleet.service.ledger import Ledger
from fieldfleet.service.logs import Throttle, log, named
from fieldfleet.service.place_record import Recorder, wanted_by
from fieldfleet.wire.findings import event_document


class Snapshot(NamedTuple):
    settled: Estimator
    sightings: Sightings

    @classmethod
    def of(cls, quantity: Quantity) -> "Snapshot":
        coverage = quantity.coverage
        sightings = Sightings(fingerprint(coverage.layout), coverage.sightings())
        return cls(quantity.tracker.settled, sightings)


class Keeper:
    def __init__(self, quantity: Quantity, ledger: Ledger, clock: Clock) -> None:
        self._model, config = quantity.model, ledger.config.of(quantity.name)
        self._identity, self._name = identity_of(config, self._model), named(quantity.name)
        self._recorder = Recorder(ledger, self._model.grid, quantity.name)
        self.journal, self.learner = self._recorder.journal, None
        if self._model.provisional:
            fitted = not quantity.tracker.current.model.provisional
            ground = config.build_ground(self._model.grid)
            self.learner = Learner(ledger, ground, clock, fitted, self._recorder)
        self._faults: dict[str, str] = {}
        self._events: set[tuple[str, bool]] = set()
        self._throttle = Throttle(1)

    def log_news(self, outcome: Outcome) -> None:
        faults = {node: fault for node, (fault, _) in outcome.concerns.items() if fault}
        for node in sorted(faults.keys() ^ self._faults.keys()):
            news = "a sensor is out of the map" if node in faults else "a sensor is back"
            log.warning(news, **self._name, node=node, fault=faults.get(node))
        grid, seconds = self._model.grid, self._model.step_seconds
        for event in outcome.events:
            if (event.id, event.confirmed) not in self._events and self._throttle.allows("event"):
                about = event_document(event, grid, seconds)
                log.warning("an event in the field", **self._name, **about)
        self._faults = faults
        self._events = {(event.id, event.confirmed) for event in outcome.events}

    def save(self, snapshot: Snapshot) -> None:
        directory, number = self.journal.directory, self.journal.number
        write_checkpoint(directory, snapshot.settled, self._identity, snapshot.sightings, number)
        if wanted_by(self._model):
            self._recorder.update(list(self._faults))
