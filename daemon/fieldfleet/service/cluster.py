"""Tiles on the workers of a dask.distributed scheduler.

Tiles stay in each worker's memory between calls. They are not Dask futures, because a future that
depends on the one before keeps its whole history on the scheduler. A worker that is lost raises
`StateLost`, and the daemon rebuilds from its checkpoint and journal.
"""

import asyncio
import atexit
import uuid
import weakref
from collections import deque
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

from fieldfleet.errors import InputError
from fieldfleet.estimation.tiled import Host, StateLost
from fieldfleet.estimation.tiling import TileGroup, Tiling

_CONNECT_SECONDS, _CLOSE_SECONDS = 15, 2

# On a worker: the groups that it holds, by the client that owns them and by their name.
_held: dict[str, dict[str, TileGroup]] = {}


async def _on_worker(
    owner: str,
    dropped: list[str],
    name: str,
    start: Any,
    new_name: str,
    method: str,
    arguments: Any,
    dask_worker: Any,
) -> Any:
    if owner not in _held:
        # A daemon that was killed could not give its tiles back.
        alive = await dask_worker.scheduler.get_metadata(keys=["fieldfleet"], default={})
        for gone in set(_held) - set(alive.values()):
            del _held[gone]
    groups = _held.setdefault(owner, {})
    for each in dropped:
        groups.pop(each, None)
    if start is None and name not in groups:
        return None

    def work() -> Any:
        if name not in groups:
            groups[name] = TileGroup.prior(*start)
        group, answers = getattr(groups[name], method)(*arguments)
        if group is not None:
            groups[new_name] = group
        return answers

    return await asyncio.to_thread(work)


class Cluster:
    """It connects when it is first needed, so that `check` needs no scheduler."""

    def __init__(self, address: str, field: str) -> None:
        self._address, self._field, self._owner = address, field, uuid.uuid4().hex
        self._client: Any = None
        self.dropped: deque[str] = deque()

    def start(self, tiling: Tiling, step: int) -> Host:
        return RemoteHost(self, (tiling, step), None)

    def close(self) -> None:
        """It connects again if it is needed again."""
        if (client := self._client) is not None:
            self._client = None
            atexit.unregister(self.close)
            with suppress(OSError):  # the scheduler has gone
                client.close(_CLOSE_SECONDS)

    def workers(self) -> list[str]:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("belief.scheduler needs Dask; install the dask extra") from None
        try:
            if self._client is None or self._client.status != "running":
                self.close()
                self._client = Client(self._address, timeout=_CONNECT_SECONDS, set_as_default=False)
                atexit.register(self.close)
                self._client.set_metadata(["fieldfleet", self._field], self._owner)
            self._client.wait_for_workers(1, _CONNECT_SECONDS)
            return sorted(self._client.nthreads())
        except (OSError, ValueError) as error:
            raise StateLost(f"no Dask worker answers at {self._address} ({error})") from None

    def run(self, calls: dict[str, tuple[Any, ...]]) -> list[Any]:
        dropped = [self.dropped.popleft() for _ in range(len(self.dropped))]

        def on(worker: str) -> Any:
            try:
                if worker in self._client.nthreads():
                    answers = self._client.run(
                        _on_worker, self._owner, dropped, *calls[worker], workers=[worker]
                    )
                    if answers.get(worker) is not None:
                        return answers[worker]
            except OSError:
                pass
            raise StateLost(f"the Dask worker {worker} has gone")

        with ThreadPoolExecutor(len(calls)) as threads:
            return list(threads.map(on, calls))


class RemoteHost:
    def __init__(
        self,
        cluster: Cluster,
        start: tuple[Tiling, int] | None,
        shares: dict[str, list[int]] | None,
    ) -> None:
        self._cluster, self._start, self._shares, self.name = (
            cluster,
            start,
            shares,
            uuid.uuid4().hex,
        )
        weakref.finalize(self, cluster.dropped.append, self.name)

    def call(
        self, method: str, *shared: Any, by_tile: Mapping[int, Any] | None = None
    ) -> tuple[Host, dict[int, Any]]:
        start = self._start
        if self._shares is None:
            assert start is not None
            workers, tiles = self._cluster.workers(), range(len(start[0].tiles))
            self._shares = {
                worker: list(tiles[i :: len(workers)]) for i, worker in enumerate(workers)
            }
        following, calls = RemoteHost(self._cluster, None, self._shares), {}
        for worker, own in self._shares.items():
            mine = (
                []
                if by_tile is None
                else [{index: by_tile[index] for index in own if index in by_tile}]
            )
            calls[worker] = (
                self.name,
                start and (start[0], own, start[1]),
                following.name,
                method,
                (*shared, *mine),
            )
        answers = {index: each for part in self._cluster.run(calls) for index, each in part.items()}
        self._start = None
        return following, answers


@cache
def cluster_at(address: str, field: str) -> Cluster:
    return Cluster(address, field)
