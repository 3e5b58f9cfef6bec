"""Who is in the fleet, and where."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fieldfleet.arrays import Floats, Ints
from fieldfleet.engine.events import Kind, Status
from fieldfleet.model.field import FieldModel
from fieldfleet.model.grid import Grid
from fieldfleet.model.readings import Readings

_CREEP = 1e-6  # m/s; a stated speed below this is taken as zero


@dataclass(frozen=True)
class Node:
    name: str
    kind: Kind = "incidental"
    online: bool = True
    x: float | None = None
    y: float | None = None
    speed: float | None = None
    battery: float | None = None
    noise_variance: float | None = None
    range: float | None = None
    home: tuple[float, float] | None = None
    origin: tuple[float, float] | None = None  # where it first said that it was
    heard: float = -np.inf  # when it last said anything
    located: float = -np.inf  # when it was at x, y
    read: float = -np.inf  # when it last took a reading
    left: float = -np.inf  # when it last went offline
    stated_noise: float | None = None  # the variance that its status gives
    passed: int | None = None
    reported: float = -np.inf  # when a status last gave its position
    read_at: tuple[float, float] | None = None  # where it last took a reading
    quantities: tuple[str, ...] | None = None  # that its status says it has probes for
    # With several quantities: the name, the last reading's time and its stated variance, of each.
    probes: tuple[tuple[str, float, float | None], ...] = ()

    def with_only(self, quantity: str, is_first: bool, patience: float) -> "Node | None":
        """As if that were its only probe; None if it has no such probe.

        One that has not said what it carries is taken to carry what it has lately read, or
        everything until its first reading. The noise in its status is the first quantity's.
        """
        probes = {name: (time, variance) for name, time, variance in self.probes}
        time, variance = probes.get(quantity, (-np.inf, None))
        if self.quantities is not None:
            carried = quantity in self.quantities or (is_first and not quantity)
        else:
            carried = not probes or time >= self.read - patience
        if not carried:
            return None
        noise = self.stated_noise if variance is None and is_first else variance
        return replace(self, read=time if probes else self.read, noise_variance=noise)


def positions_of(nodes: Sequence[Node]) -> tuple[Floats, Floats]:
    x, y = np.array([(node.x, node.y) for node in nodes], float).reshape(-1, 2).T
    return x, y


def sites_of(nodes: Sequence[Node], grid: Grid) -> Ints:
    return grid.site_at(*positions_of(nodes))


def noise_of(nodes: Sequence[Node], model: FieldModel) -> Floats:
    """On the filter's scale."""
    noise = np.array([node.noise_variance for node in nodes], float)
    slope = model.with_noise(1).noise_variance
    return np.where(np.isnan(noise), model.noise_variance, slope * noise)


class Roster:
    def __init__(self, forget_after: float, grid: Grid | None = None) -> None:
        """With a grid, coordinates that are no place count as not given."""
        self._grid = grid
        self.nodes: dict[str, Node] = {}
        self.forget_after = forget_after

    def hear(self, statuses: Iterable[Status], readings: Readings) -> None:
        for status in statuses:
            self._hear_status(self._credible(status))
        order = np.lexsort((readings.y, readings.x, readings.time))
        for name, index in dict(zip(readings.node[order], order, strict=True)).items():
            self._hear_reading(name, *(float(column[index]) for column in readings[1:]))

    def note_probes(self, readings: Mapping[str, Readings]) -> None:
        """After `hear`."""
        for quantity, own in readings.items():
            order = np.lexsort((own.variance, own.time))
            for name, index in dict(zip(own.node[order], order, strict=True)).items():
                node, time, variance = self.nodes[name], own.time[index], own.variance[index]
                probes = {each[0]: each for each in node.probes}
                _, last, stated = probes.get(quantity, (quantity, -np.inf, None))
                if time >= last:
                    stated = float(variance) if np.isfinite(variance) else stated
                    probes[quantity] = quantity, float(time), stated
                self.nodes[name] = replace(node, probes=tuple(sorted(probes.values())))

    def _is_a_place(self, x: float, y: float) -> bool:
        return self._grid is None or self._grid.is_a_place(x, y)

    def _credible(self, status: Status) -> Status:
        if status.speed is not None and status.speed < _CREEP:
            status = replace(status, speed=0.0)
        if status.home is not None and not self._is_a_place(*status.home):
            status = replace(status, home=None)
        if status.x is None or status.y is None or self._is_a_place(status.x, status.y):
            return status
        return replace(status, x=None, y=None)

    def _hear_status(self, status: Status) -> None:
        node = self.nodes.get(status.node) or Node(status.node)
        if status.dated and status.time < node.reported:
            return
        node = replace(
            node,
            online=status.online,
            kind=status.kind or node.kind,
            speed=node.speed if status.speed is None else status.speed,
            battery=node.battery if status.battery is None else status.battery,
            noise_variance=node.noise_variance if status.noise_std is None else status.noise_std**2,
            stated_noise=node.stated_noise if status.noise_std is None else status.noise_std**2,
            range=status.range or node.range,
            home=status.home or node.home,
            # One that says again what it is has started again, perhaps with other software.
            passed=node.passed if status.passed is None and status.kind is None else status.passed,
            quantities=node.quantities if status.quantities is None else status.quantities,
            heard=max(node.heard, status.time),
            left=node.left if status.online else status.time,
        )
        outdated = status.dated and status.time < node.located
        if status.x is not None and status.y is not None and not outdated:
            origin = node.origin or (status.x, status.y)
            node = replace(
                node,
                x=status.x,
                y=status.y,
                located=status.time,
                origin=origin,
                reported=status.time,
            )
        self.nodes[node.name] = node

    def _hear_reading(
        self, name: str, time: float, x: float, y: float, _value: float, variance: float
    ) -> None:
        if name not in self.nodes:
            self.nodes[name] = Node(name)
        node = self.nodes[name]
        if not self._is_a_place(x, y):
            return
        moved = time >= node.located
        self.nodes[name] = replace(
            node,
            # A robot must say that it is back; a reading may have waited in a queue.
            online=node.online or (node.kind != "robot" and time > node.left),
            x=x if moved else node.x,
            y=y if moved else node.y,
            noise_variance=variance if np.isfinite(variance) else node.noise_variance,
            heard=max(node.heard, time),
            located=max(node.located, time),
            origin=node.origin or (x, y),
            read=max(node.read, time),
            read_at=(x, y) if time >= node.read else node.read_at,
        )

    def with_stated_noise(self, readings: Readings, statuses: Iterable[Status]) -> Readings:
        """Readings that state no variance get their node's, from these statuses or earlier ones."""
        stated = {n: e.stated_noise for n, e in self.nodes.items() if e.stated_noise is not None}
        stated |= {e.node: e.noise_std**2 for e in statuses if e.noise_std is not None}
        if not stated:
            return readings
        own = np.array([stated.get(node, np.nan) for node in readings.node], float)
        return readings._replace(
            variance=np.where(np.isnan(readings.variance), own, readings.variance)
        )

    def forget(self, now: float) -> None:
        """Drops nodes that left, or that never introduced themselves, long ago."""
        self.nodes = {
            name: node
            for name, node in self.nodes.items()
            if (node.online and node.kind != "incidental") or now - node.heard < self.forget_after
        }

    def present(self, kind: Kind) -> list[Node]:
        """The online nodes of a kind whose position is known, by name."""
        nodes = (node for _, node in sorted(self.nodes.items()))
        return [node for node in nodes if node.kind == kind and node.online and node.x is not None]
