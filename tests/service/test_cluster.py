import threading

import numpy as np
import pytest

from benchmarks.scale import dask_cluster
from fieldfleet.service.cluster import Cluster, cluster_at
from tests.live import PREFIX, Peer, daemon_thread, live_config

TILES = {"kind": "tiled", "tile": 6, "overlap": 4}


def final_map(directory, broker, belief, before_step=lambda step: None):
    directory.mkdir()
    sections = {
        "field": {"wind": [60, 20], "layer": [{"std": 3, "range": 200, "memory": "inf"}]},
        "clock": {"late": 2},
        "storage": {"checkpoint_every": "1ms"},
    }
    path = live_config(
        directory, broker, 12, belief=belief, mqtt={"client_id": directory.name}, **sections
    )
    with daemon_thread(path) as web, Peer(broker) as peer:
        peer.send("nodes/r/status", {"kind": "robot", "x": 0, "y": 0, "speed": 200})
        for step in range(10):
            rng = np.random.default_rng(step)
            for node in range(6):
                peer.read(
                    f"n{node}",
                    rng.normal(20, 5),
                    *rng.uniform(0, 1200, 2),
                    time=max(step - node % 2, 0),
                )
            before_step(step)
            assert peer.tick(step)["targets"] == 1
        found = web.json("/api/v1/map.json")
    return np.array([found["mean"], found["std"]])


@pytest.mark.slow
def test_dask_gives_the_same_map_even_if_a_worker_is_killed_mid_step(broker, tmp_path, monkeypatch):
    expected, run, armed = (
        final_map(tmp_path / "here", broker, TILES),
        Cluster.run,
        threading.Event(),
    )
    with dask_cluster(2) as (address, workers):

        def run_and_kill(self, calls):
            answers = run(self, calls)
            if armed.is_set() and any(call[3] == "update" for call in calls.values()):
                workers[0].kill()
                workers[0].wait()
            return answers

        monkeypatch.setattr(Cluster, "run", run_and_kill)
        remote = final_map(
            tmp_path / "there",
            broker,
            TILES | {"scheduler": address},
            lambda step: step == 6 and armed.set(),
        )
        assert workers[0].poll() is not None
        assert cluster_at(address, PREFIX)._client is None
    assert remote == pytest.approx(expected, abs=1e-9)
