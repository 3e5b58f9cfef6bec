"""Who may send, and how much. Decided before a payload is parsed, so a refusal is cheap."""

import time
from collections.abc import Container, Iterator

from fieldfleet.wire.decode import Refused
from fieldfleet.wire.settings import LimitSettings
from fieldfleet.wire.topics import valid_node_name

_BURST_SECONDS = 10  # a node may send this many seconds' allowance at once


class Gate:
    def __init__(self) -> None:
        self._paid_until: dict[str, float] = {}  # a node's readings are paid for in time

    def __iter__(self) -> Iterator[str]:
        return iter(self._paid_until)

    def __contains__(self, node: object) -> bool:
        return node in self._paid_until

    def admit(self, node: str, limits: LimitSettings) -> None:
        if limits.allowed_nodes is not None and node not in limits.allowed_nodes:
            raise Refused("not_allowed", "the node is not in limits.allowed_nodes")
        if node not in self._paid_until:
            if not valid_node_name(node):
                raise Refused("bad_topic", "a node's name is 1 to 128 printable characters")
            if len(self._paid_until) >= limits.nodes:
                raise Refused("too_many_nodes", f"limits.nodes is {limits.nodes}")
        now = time.monotonic()
        paid_until = max(self._paid_until.get(node, now), now)
        if paid_until - now > _BURST_SECONDS:
            raise Refused("rate_limit", f"limits.rate is {limits.rate:g} a second")
        self._paid_until[node] = paid_until + 1 / limits.rate

    def charge(self, node: str, more: int, limits: LimitSettings) -> None:
        """For the readings of a batch beyond its first."""
        self._paid_until[node] += more / limits.rate

    def keep_only(self, present: Container[str]) -> None:
        recently = time.monotonic() - 1
        kept = self._paid_until.items()
        self._paid_until = {node: paid for node, paid in kept if node in present or paid > recently}
