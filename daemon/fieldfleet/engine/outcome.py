"""What a step comes to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fieldfleet.coverage.monitor import LiveCoverage
from fieldfleet.engine.conduct import State
from fieldfleet.engine.estimate import Estimate
from fieldfleet.engine.events import Target
from fieldfleet.engine.field_events import FieldEvent
from fieldfleet.engine.links import Link
from fieldfleet.engine.quantity import Watched
from fieldfleet.engine.roster import Node
from fieldfleet.engine.threshold import Exceedance
from fieldfleet.planning.placement import Certificate


@dataclass(frozen=True, eq=False)
class Outcome:
    """Of one quantity, with the whole fleet. The first quantity's holds the others'."""

    estimate: Estimate
    readings: int
    nodes: list[Node]
    coverage: LiveCoverage
    watched: list[Watched]
    exceedance: Exceedance | None
    no_go: list[Any]  # shapely polygons
    awake: dict[str, bool]  # what each fixed node should be in the next step
    targets: list[Target]
    states: dict[str, State]  # of the robots
    concerns: dict[str, tuple[str, float]]  # a sensor's fault, or else its offset
    doubted: int  # wild readings
    consistency: float
    widening: float
    provisional: bool
    certificate: Certificate | None
    informed: bool = True  # false until the first reading, if no model was given
    suspects: Sequence[str] = ()
    events: Sequence[FieldEvent] = ()
    contradicted: bool = False  # the model, by the readings
    quantity: str = ""
    link: Link | None = None
    further: Sequence["Outcome"] = ()
    zone_names: Sequence[str] = ()  # of `no_go`
    lasting_zones: int = 0  # the first so many are the config's, which no command can lift

    @property
    def each(self) -> list["Outcome"]:
        return [self, *self.further]

    @property
    def published(self) -> Estimate:
        return self.estimate if self.informed else self.estimate.blank()

    @property
    def distrusted(self) -> list[str]:
        """The nodes that a fit should not learn from."""
        return [node for node, (fault, _) in self.concerns.items() if fault]

    @property
    def step(self) -> int:
        return self.estimate.step

    def state_of(self, node: Node) -> str:
        if not node.online:
            return "offline"
        if self.concerns.get(node.name, ("",))[0]:
            return "faulty"
        if node.name in self.suspects and self.states.get(node.name, "active") == "active":
            return "suspect"
        return self.states.get(node.name, "active" if self.awake.get(node.name, True) else "asleep")

    def worst_state_of(self, node: Node) -> str:
        """Over all of its probes."""
        states = {each.state_of(node) for each in self.each}
        return next((each for each in ("faulty", "suspect") if each in states), self.state_of(node))
