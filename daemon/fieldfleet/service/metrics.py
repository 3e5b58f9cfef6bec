"""What Prometheus sees. Every label has a fixed set of values, and none is a node's name."""

from collections import Counter as Tally
from collections.abc import Callable, Sequence
from typing import TypeVar, get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from fieldfleet.engine.conduct import State
from fieldfleet.engine.engine import Outcome
from fieldfleet.engine.events import Kind
from fieldfleet.model.quantities import UNNAMED
from fieldfleet.model.readings import start_of
from fieldfleet.service.journal import OUTCOMES
from fieldfleet.wire.decode import Reason
from fieldfleet.wire.encode import watch_documents

PHASES = ("read", "update", "predict", "coverage", "plan", "publish", "checkpoint")
_STATES = (*get_args(State), "offline", "asleep", "faulty", "suspect")
_SECONDS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)
_LAG_SECONDS = (0.01, 0.1, 1, 10, 60, 600, 3600)

Metric = TypeVar("Metric", Counter, Gauge)
Setter = Callable[[str, str, float | None], None]


class Metrics:
    def __init__(self, step_seconds: float, quantities: Sequence[str] = (UNNAMED,)) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self._step_seconds = step_seconds
        self._gauges: dict[str, Gauge] = {}
        self._by_quantity = ["quantity"] if any(quantities) else []  # the label, if there is one
        self.steps = self._counter("steps", "Steps closed.")
        self.overruns = self._counter("step_overruns", "Steps that took longer than a step.")
        self.plans_cut_short = self._counter("plans_cut_short", "Plans stopped by the deadline.")
        self.connections = self._counter("broker_connections", "Times connected to the broker.")
        self.sessions_lost = self._counter(
            "broker_sessions_lost", "Times it had dropped our queue."
        )
        self.checkpoint_failures = self._counter("checkpoint_failures", "Checkpoints not written.")
        self.config_ok = self.gauge("config_last_reload_successful", "0 after a bad reload.")
        self.config_ok.set(1)
        self.doubted = self._counter(
            "readings_doubted", "Wild readings that nobody confirmed.", *self._by_quantity
        )
        self._mapped = self._counter(
            "readings_mapped", "Readings that steps took in.", *self._by_quantity
        )
        self.readings = self._counter("readings", "Valid readings, by outcome.", "outcome")
        self.refused = self._counter("refused", "Messages and readings dropped.", "reason")
        self.step_time = self._histogram("step_duration_seconds", "Time to compute a step.")
        self.phase_time = self._histogram("phase_duration_seconds", "Time in a phase.", "phase")
        self.lag = self._histogram(
            "reading_lag_seconds",
            "From taking a reading to storing it; one sample a commit.",
            buckets=_LAG_SECONDS,
        )
        self._nodes = Gauge(
            "fieldfleet_nodes", "Nodes in the roster.", ["kind", "state"], registry=self.registry
        )
        self._events = self.gauge("events", "Events in the field.", "state", *self._by_quantity)
        for outcome in (*OUTCOMES, "duplicate"):
            self.readings.labels(outcome)
        for reason in get_args(Reason):
            self.refused.labels(reason)
        for phase in PHASES:
            self.phase_time.labels(phase)
        self.gauge("step_interval_seconds", "The configured length of a step.").set(step_seconds)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"fieldfleet_{name}", meaning, labels, registry=self.registry)

    def _histogram(
        self, name: str, meaning: str, *labels: str, buckets: tuple[float, ...] = _SECONDS
    ) -> Histogram:
        return Histogram(
            f"fieldfleet_{name}", meaning, labels, registry=self.registry, buckets=buckets
        )

    def gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        if name not in self._gauges:
            self._gauges[name] = Gauge(
                f"fieldfleet_{name}", meaning, labels, registry=self.registry
            )
        return self._gauges[name]

    def _set(self, name: str, meaning: str, value: float | None) -> None:
        self.gauge(name, meaning).set(float("nan") if value is None else value)

    def _of(self, outcome: Outcome, metric: Metric, *labels: str) -> Metric:
        own = (*labels, outcome.quantity) if self._by_quantity else labels
        return metric.labels(*own) if own else metric

    def _setter(self, outcome: Outcome) -> Setter:
        """For the gauges of one quantity."""

        def put(name: str, meaning: str, value: float | None) -> None:
            gauge = self._of(outcome, self.gauge(name, meaning, *self._by_quantity))
            gauge.set(float("nan") if value is None else value)

        return put

    def record(self, outcome: Outcome) -> None:
        self.steps.inc()
        self._set("step", "The number of the last step closed.", outcome.step)
        self.gauge("last_step_timestamp_seconds", "When a step last closed.").set_to_current_time()
        states = Tally((node.kind, outcome.worst_state_of(node)) for node in outcome.nodes)
        for kind in get_args(Kind):
            for state in _STATES:
                self._nodes.labels(kind, state).set(states[kind, state])
        self._set("fixed_nodes_awake", "Fixed nodes told to be awake.", sum(outcome.awake.values()))
        self._record_plan(outcome)
        for each in outcome.each:
            put = self._setter(each)
            self._record_map(each, put)
            self._record_events(each, put)
            self._record_coverage(each, put)

    def _record_map(self, outcome: Outcome, put: Setter) -> None:
        self._of(outcome, self.doubted).inc(outcome.doubted)
        self._of(outcome, self._mapped).inc(outcome.readings)
        put("error_trace", "Sum of the pixels' error variances.", outcome.published.mse)
        put("faulty_sensors", "Sensors that are out of the map.", len(outcome.distrusted))
        if self._by_quantity:
            link = outcome.link
            ratio = link.error / link.error_alone if link else None
            put("link_error_ratio", "Error with its guide over that alone, or NaN.", ratio)
        put("innovation_ratio", "Real over claimed size of innovations.", outcome.consistency)
        put("error_bar_factor", "The correction on standard deviations.", outcome.widening)
        over = outcome.exceedance
        put(
            "threshold_probability",
            "The highest chance of exceeding the limit.",
            over.now.max() if over else None,
        )
        put(
            "threshold_alarm",
            "1 while the alarm on the limit is raised.",
            over.alarm if over else None,
        )

    def _record_events(self, outcome: Outcome, put: Setter) -> None:
        confirmed = sum(event.confirmed for event in outcome.events)
        self._of(outcome, self._events, "confirmed").set(confirmed)
        self._of(outcome, self._events, "unconfirmed").set(len(outcome.events) - confirmed)
        peak = radius = since = None
        for event in outcome.events[:1]:
            peak, radius = event.peak, event.radius
            since = start_of(event.since, self._step_seconds)
        put("event_peak", "The peak of the foremost event, or NaN.", peak)
        put("event_radius_meters", "Its extent, or NaN.", radius)
        put("event_start_timestamp_seconds", "When it began, or NaN.", since)

    def _record_plan(self, outcome: Outcome) -> None:
        plan = outcome.certificate
        for name, key, meaning in (
            ("plan_sensors", "sensors", "Robots that the plan uses."),
            ("plan_error_trace", "predicted_mse", "The error trace that the plan predicts."),
            ("plan_lower_bound", "lower_bound", "No plan of this size has a lower error trace."),
            ("plan_bound_on_shortlist", "shortlist", "1 if the bound covers only a shortlist."),
            ("error_trace_target", "max_mse", "The error trace asked for, or NaN."),
            ("plan_meets_target", "met", "1 if the plan reaches the error asked for."),
        ):
            self._set(name, meaning, getattr(plan, key, None))
        self.plans_cut_short.inc(bool(plan and plan.cut_short))

    def _record_coverage(self, outcome: Outcome, put: Setter) -> None:
        coverage = outcome.coverage.coverage
        condition = coverage.conditioning and coverage.conditioning.plain
        put("coverage_condition_number", "Of least squares in the basis, or NaN.", condition)
        put("coverage_alert", "1 once holes have stayed open.", outcome.coverage.alert)
        missed = sum(not each["ok"] for each in watch_documents(outcome).values())
        put("watch_points_over_limit", "Watch points with too large an error.", missed)
        put("coverage_dense", "1 if every cell has a recent reading.", coverage.dense)
        put("coverage_empty_cells", "Cells with no recent reading.", coverage.empty_cells)
        put("coverage_cells", "Cells in the area.", coverage.cells)
        put("coverage_delta_meters", "The side of a cell.", coverage.partition.delta)
