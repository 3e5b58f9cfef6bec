"""The parts of VDA 5050 that the bridge reads and writes. Other keys are ignored."""

import secrets
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime

from pydantic import BaseModel, ConfigDict
from pydantic.alias_generators import to_camel

from fieldfleet.wire.encode import Document

OURS = "fieldfleet-"  # begins the id of each order and action


class _Part(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, allow_inf_nan=False, frozen=True)


class Position(_Part):
    x: float
    y: float
    map_id: str
    position_initialized: bool = True


class Reference(_Part):
    reference_key: str
    reference_value: str


class Error(_Part):
    error_type: str
    error_level: str = "WARNING"
    error_description: str = ""
    error_references: tuple[Reference, ...] = ()

    def __str__(self) -> str:
        return f"{self.error_type}: {self.error_description}".removesuffix(": ")[:300]

    def reference(self, key: str) -> str | None:
        found = (e.reference_value for e in self.error_references if e.reference_key == key)
        return next(found, None)


class NodeState(_Part):
    sequence_id: int


class ActionState(_Part):
    action_id: str
    action_type: str = ""


class Battery(_Part):
    battery_charge: float | None = None  # percent
    charging: bool = False


class Safety(_Part):
    e_stop: str = "NONE"


class Visualization(_Part):
    agv_position: Position | None = None


class State(Visualization):
    version: str = "2.0.0"
    order_id: str
    order_update_id: int = 0
    last_node_id: str = ""
    last_node_sequence_id: int = 0
    node_states: tuple[NodeState, ...] = ()
    action_states: tuple[ActionState, ...] = ()
    driving: bool = False
    paused: bool = False
    operating_mode: str = "AUTOMATIC"
    errors: tuple[Error, ...] = ()
    battery_state: Battery = Battery()
    safety_state: Safety = Safety()

    def pauses_by_others(self) -> set[str]:
        pauses = (each.action_id for each in self.action_states if each.action_type == "startPause")
        return {each for each in pauses if not each.startswith(OURS)}


class Connection(_Part):
    connection_state: str
    version: str | None = None


@dataclass(frozen=True)
class Spelling:
    """Keys on which the versions and the vehicles differ. None goes by the vehicle's version."""

    actions: str | None = None
    action_type: str = "actionType"
    deviation: str | None = None


class Writer:
    """Messages for one vehicle, in the version that it speaks."""

    def __init__(self, manufacturer: str, serial: str, spelling: Spelling) -> None:
        self._vehicle = {"manufacturer": manufacturer, "serialNumber": serial}
        self._spelling, self._written = spelling, Counter[str]()
        self.version = "2.0.0"

    @property
    def _early(self) -> bool:
        return self.version.startswith(("1.", "2.0"))

    @property
    def deviation_key(self) -> str:
        usual = "allowedDeviationXy" if self._early else "allowedDeviationXY"
        return self._spelling.deviation or usual

    def headed(self, topic: str, body: Document, now: float) -> Document:
        self._written[topic] += 1
        moment = datetime.fromtimestamp(now, UTC).isoformat(timespec="milliseconds")
        header = {"headerId": self._written[topic], "timestamp": moment.replace("+00:00", "Z")}
        return header | {"version": self.version} | self._vehicle | body

    def instant_action(self, action: str) -> Document:
        key = self._spelling.actions or ("instantActions" if self._early else "actions")
        # A blocking one would stop the vehicle, or hold up the actions after it.
        about = {"actionId": f"{OURS}{action}-{secrets.token_hex(6)}", "blockingType": "NONE"}
        return {key: [{self._spelling.action_type: action, **about, "actionParameters": []}]}
