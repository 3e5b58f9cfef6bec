"""A whole fleet through kills, reloads and broker restarts, beside an unbroken run. And 90 days."""

import getpass
import json
import random
import signal
import time
from collections import Counter, defaultdict
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import psutil

from benchmarks.table import Row
from fieldfleet.learning.guess import guessed_model
from fieldfleet.service.config import Config
from fieldfleet.service.embedded import free_port, mosquitto_broker
from fieldfleet_sim.radio import _stated, _target
from fieldfleet_sim.settings import SimSettings
from fieldfleet_sim.world import Orders, World
from tests.live import PREFIX, Peer, daemon_process, live_config, until
from tests.support import box, polygon, write_polygon

STEP = 60
FLEET = {
    "robots": 3,
    "buses": 2,
    "buoys": 0,
    "fixed": 5,
    "speed": 3,
    "range": 3000,
    "charge_time": 200,
    "delay_steps": 2,
    "truth": "release",
    "event_step": 12,
    "event_size": 6,
    "noise_std": 0.3,
}
DISRUPTIONS = ("kill", "kill", "kill", "stop", "reload", "broker")


class Site:
    """A broker that keeps its sessions, a daemon, and a client that hears all that it says."""

    def __init__(self, directory, **sections):
        self.port, self._directory, self._parts = free_port(), directory, ExitStack()
        self.path = live_config(directory, self.port, **sections)
        (directory / "broker.conf").write_text(
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
            f"user {getpass.getuser()}\npersistence true\npersistence_location {directory}/\n"
            "max_queued_messages 100000\nmax_inflight_messages 1000\n"
        )
        self.published = defaultdict(list)

    def __enter__(self):
        self._start_broker()
        self.start()
        return self

    def __exit__(self, *_):
        self._parts.close()

    def _start_broker(self):
        conf = self._directory / "broker.conf"
        self._broker = self._parts.enter_context(mosquitto_broker(self.port, conf))
        self.peer = self._parts.enter_context(Peer(self.port, "status"))
        names = ("step", "map", "alarm", "exceedance", "events", "coverage", "wanted", "watch/+")
        for name in (*names, "nodes/+/target", "nodes/+/duty"):
            self.peer.client.message_callback_add(f"{PREFIX}/{name}", self._hear)
            self.peer.client.subscribe(f"{PREFIX}/{name}")
        self.peer.send("barrier", b"").wait_for_publish(10)

    def _hear(self, _client, _data, message):
        name, document = (
            message.topic.removeprefix(f"{PREFIX}/"),
            json.loads(message.payload or "null"),
        )
        # A duty is sent again at each connection, the same to the byte.
        repeated = name.endswith("/duty") and self.published[name][-1:] == [document]
        if not (message.retain or repeated):
            self.published[name].append(document)

    def start(self):
        began = time.perf_counter()
        self.web = self._parts.enter_context(daemon_process(self.path))
        return time.perf_counter() - began

    def disrupt(self, how):
        process, log = self.web.process, self.web.log
        if how == "reload":
            before = log.read_text().count('"reloaded"')
            process.send_signal(signal.SIGHUP)
            until(lambda: log.read_text().count('"reloaded"') > before)
        elif how == "broker":
            before = self.web.metric("broker_connections_total")
            self.peer.__exit__()
            self._broker.terminate()
            self._broker.wait()
            self._start_broker()
            until(lambda: self.web.metric("broker_connections_total") > before)
        else:
            process.send_signal(signal.SIGKILL if how == "kill" else signal.SIGTERM)
            process.wait()
            return self.start()

    def send(self, topic, payload, retain=False):
        self.peer.send(topic, payload, retain).wait_for_publish(10)

    def settle(self):
        """Until the daemon has answered all that was sent, as a message that it refuses shows."""
        before = self.web.metric("refused_total", reason="bad_json")
        for count in (1, 2):
            self.send("nodes/probe/reading", "?")
            until(lambda n=count: self.web.metric("refused_total", reason="bad_json") >= before + n)

    def tick(self, step):
        before = len(self.published["step"])
        self.peer.send("tick", {"step": step})
        until(lambda: len(self.published["step"]) > before, 120)

    def orders(self):
        latest = {
            name: each[-1] for name, each in list(self.published.items()) if each and each[-1]
        }
        nodes = {name: name.split("/")[1] for name in latest if name.startswith("nodes/")}
        targets = {n: _target(n, latest[k]) for k, n in nodes.items() if k.endswith("target")}
        awake = {n: latest[k]["awake"] for k, n in nodes.items() if k.endswith("duty")}
        return Orders(targets, awake, None)


def commands_in(step, rng):
    """Topic, payload, and whether it is retained."""
    corner = rng.uniform(100, 700), rng.uniform(100, 700)
    zone = polygon(box(*corner, corner[0] + 120, corner[1] + 60))
    wind = {"east": rng.uniform(-0.3, 0.3), "north": rng.uniform(-0.3, 0.3)}
    return {
        2: [("wind", wind, True)],
        4: [("wind", wind, False)],
        6: [("nogo/race", zone, True)],
        9: [("control", {"command": "pause", "node": "robot-000"}, False)],
        11: [("control", {"command": "resume"}, False), ("nogo/race", b"", False)],
        15: [("control", {"command": "bad", "node": "bus-000"}, False)],
        18: [("control", {"command": "recall", "node": "robot-001"}, False)],
        21: [("control", {"command": "auto", "node": "bus-000"}, False)],
        23: [("control", {"command": "resume"}, False)],
    }.get(step % 25, [])


def messages_in(traffic, step):
    for status in traffic.statuses:
        payload = _stated(status, "dated", "time")
        if status.home:
            payload["home"] = dict(zip("xy", status.home, strict=True))
        yield f"nodes/{status.node}/status", payload, status.time < STEP
    for reading in traffic.readings:
        stuck = reading.node == "bus-001" and step > 8
        yield (
            f"nodes/{reading.node}/reading",
            _stated(reading, "quantity") | ({"value": 77} if stuck else {}),
            False,
        )


def fleet_run(directory, seed, steps, chance, cold):
    """What was published, by topic, and how often it was disrupted in each way."""
    sections = {
        "clock": {"step": STEP, "late": 3 * STEP},
        "field": {"noise_std": 0.3},
        "threshold": {"limit": 28, "steps": 3},
        "watch": [{"name": "intake", "x": 450, "y": 450, "max_std": 4.2}],
        "coverage": {"delta": 350, "window": 8 * STEP},
        "travel": {"no_go": write_polygon(directory / "pier.json", box(480, 0, 500, 300))},
        "storage": {"checkpoint_every": 0.3},
    }
    script, fate, disrupted = random.Random(seed), random.Random(seed), Counter()
    with Site(directory, **sections | ({"field": None} if cold else {})) as site:
        config = Config.load(site.path)
        grid = config.build_grid()
        model = guessed_model(grid, STEP, 20, 4)
        world = World(model, SimSettings(**FLEET, seed=seed), terrain=config.build_terrain(grid))
        for step in range(steps):
            traffic = world.step(step, site.orders()) if step else world.introduce(STEP / 2)
            for command in commands_in(step, script):
                site.send(*command)
                site.settle()
            messages = list(messages_in(traffic, step))
            when = fate.randint(0, len(messages)) if fate.random() < chance else None
            for index, message in enumerate([*messages, None]):
                if index == when:
                    site.disrupt(how := fate.choice(DISRUPTIONS))
                    disrupted[how] += 1
                if message:
                    site.send(*message)
            site.tick(step)
        return dict(site.published), disrupted


def same(first, second):
    """But for rounding, as a restart may add up the same numbers in another order."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(same(first[k], second[k]) for k in first)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(same, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return abs(first - second) <= 1e-8 * max(abs(first), 1)
    return first == second


def compared(directory, seed, steps, chance, cold):
    """The unbroken run's messages, the differences from them, and the disruptions."""
    runs = []
    for name, own in (("unbroken", 0), ("broken", chance)):
        (directory / name).mkdir()
        runs.append(fleet_run(directory / name, seed, steps, own, cold))
    (wanted, _), (found, disrupted) = runs
    differences = []
    for topic in sorted(wanted.keys() | found.keys()):
        theirs, ours = wanted.get(topic, []), found.get(topic, [])
        differences += [(topic, a, b) for a, b in zip(theirs, ours, strict=False) if not same(a, b)]
        differences += [(topic, "missing or extra")] * abs(len(theirs) - len(ours))
    return wanted, differences, disrupted


def ageing(directory, days, retention, steps_a_day=96):
    """By day: a step's seconds, a start's, megabytes of memory, and of the disk."""
    seconds, rng, found = 86400 / steps_a_day, np.random.default_rng(0), {}
    sections = {
        "clock": {"step": seconds},
        "field": {"memory": "6h"},
        "storage": {"retention": f"{retention}d", "checkpoint_every": 1},
        "planning": {"effort": 0.1},
    }
    with Site(directory, **sections) as site:
        site.send("nodes/boat/status", {"kind": "robot", "x": 50, "y": 50})
        for day in range(1, days + 1):
            before = site.web.metric("step_duration_seconds_sum")
            site.peer.send("control", {"command": "pause"})
            site.peer.send(f"nogo/day{day}", polygon(box(600, 600, 700, 700)))
            site.peer.send(f"nogo/day{day - 1}", b"")
            site.peer.send("control", {"command": "resume"})
            for step in range((day - 1) * steps_a_day, day * steps_a_day):
                for _ in range(15):
                    site.peer.send("wind", {"east": rng.uniform(0, 0.1), "north": 0.02})
                places = rng.uniform(0, 1000, (20, 2))
                batch = [{"value": rng.normal(20, 5), "x": x, "y": y} for x, y in places]
                site.peer.send(f"nodes/bus{day}/reading", batch)
                site.tick(step)
            site.published.clear()
            if day in (1, retention + 1, days):
                took = (site.web.metric("step_duration_seconds_sum") - before) / steps_a_day
                memory = psutil.Process(site.web.process.pid).memory_info().rss / 1e6
                starts = [site.disrupt("kill") for _ in range(3)] if day != retention + 1 else [0]
                found[day] = took, sorted(starts)[len(starts) // 2], memory, stored(directory)
    return found


def stored(directory):
    """Without the write-ahead log, whose size is capped."""
    return (directory / "state/journal.sqlite").stat().st_size / 1e6


def run():
    messages, differences, disrupted = 0, 0, Counter()
    seed = 0
    while disrupted["kill"] < 200:
        with TemporaryDirectory() as directory:
            wanted, found, done = compared(Path(directory), seed, 75, 0.9, cold=seed % 2 == 1)
        messages += sum(map(len, wanted.values()))
        differences, disrupted, seed = differences + len(found), disrupted + done, seed + 1
    yield Row(
        f"{disrupted['kill']} kills, {disrupted['stop']} stops, {disrupted['reload']} reloads and "
        f"{disrupted['broker']} restarts of the broker",
        f"{differences} of {messages:,} messages differ from the unbroken run's",
        "0",
        not differences,
    )
    with TemporaryDirectory() as directory:
        first, full, last = ageing(Path(directory), 90, 30).values()
    ratios = [late / early for late, early in zip(last[:3], first, strict=False)]
    yield Row(
        "After 90 days against after one",
        f"a step {1000 * last[0]:.0f} ms, {ratios[0]:.2f} ×; a start {last[1]:.1f} s, "
        f"{ratios[1]:.2f} ×; memory {last[2]:.0f} MB, {ratios[2]:.2f} ×; "
        f"the journal {last[3]:.1f} MB, and {full[3]:.1f} MB when its 30 days were first full",
        "≤ 1.5 × each; no growth",
        max(ratios) <= 1.5 and last[3] <= 1.1 * full[3],
    )
