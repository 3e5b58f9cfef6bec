"""The daemon against real mosquitto: crashes, ingest and memory."""

import csv
import io
import json
import random
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.table import Row
from fieldfleet.service.embedded import free_port, mosquitto_broker
from tests.live import PREFIX, Peer, daemon_process, live_config, until
from tests.support import cli

BARE_SUBSCRIBER = """
import sys, time
from paho.mqtt.client import CallbackAPIVersion, Client
client, times = Client(CallbackAPIVersion.VERSION2), []
client.on_connect = lambda *_: client.subscribe(sys.argv[2], 1)
client.on_subscribe = lambda *_: print(flush=True)
def on_message(*_):
    times.append(time.time())
    if len(times) == int(sys.argv[3]):
        print(times[-1], flush=True)
        client.disconnect()
client.on_message = on_message
client.connect("127.0.0.1", int(sys.argv[1]))
client.loop_forever()
"""


def crash_under_load(directory, kills):
    """The values sent and the values stored. Each has an id, or a time, or neither."""
    port, sent, done = free_port(), [], threading.Event()
    path = live_config(
        directory,
        port,
        5,
        clock={"mode": "wall", "step": "100ms"},
        storage={"checkpoint_every": "100ms"},
    )

    def load(peer):
        while not done.wait(0.005):
            for value in range(len(sent), len(sent) + 10):
                peer.read(
                    f"n{value % 7}",
                    value,
                    250,
                    250,
                    **[{"id": value}, {"time": time.time()}, {}][value % 3],
                )
                sent.append(value)

    def stored():
        rows = csv.DictReader(io.StringIO(cli("export", "readings", "-c", path).out))
        return [int(float(row["value"])) for row in rows]

    with mosquitto_broker(port), Peer(port, "status") as peer:
        sender, rng = threading.Thread(target=load, args=[peer], daemon=True), random.Random(0)
        for kill in range(kills):
            with daemon_process(path) as web:
                if not kill:
                    sender.start()
                enough = rng.randrange(200, 3000)
                until(lambda enough=enough: web.metric("readings_total") > enough)
        done.set()
        sender.join()
        with daemon_process(path):
            until(lambda: sent[-1] in stored())
        return sent, stored()


def _flood(port, payloads):
    """QoS 1 packets built beforehand, so that the sender takes next to none of the two cores."""

    def packet(kind, body):
        length, size = bytearray(), len(body)
        while size > 127:
            length.append(size & 127 | 128)
            size >>= 7
        return bytes([kind, *length, size]) + body

    def publish(index, payload):
        topic = f"{PREFIX}/nodes/n{index % 100}/reading".encode()
        return packet(
            0x32, len(topic).to_bytes(2) + topic + (index % 65535 + 1).to_bytes(2) + payload
        )

    stream = b"".join(
        publish(index, json.dumps(each).encode()) for index, each in enumerate(payloads)
    )
    with socket.create_connection(("127.0.0.1", port)) as line:
        line.sendall(packet(0x10, b"\0\4MQTT\4\2\0\x3c\0\0"))
        line.recv(4)
        began, acknowledged = time.time(), 0
        threading.Thread(target=line.sendall, args=[stream]).start()
        while acknowledged < 4 * len(payloads):
            acknowledged += len(line.recv(1 << 16))
    return began


def _readings(count):
    now = time.time()
    return [
        {"value": 20 + i % 7, "x": i % 997, "y": i % 991, "time": now + i * 1e-6}
        for i in range(count)
    ]


def bare_rate(count):
    port = free_port()
    command = [
        sys.executable,
        "-c",
        BARE_SUBSCRIBER,
        str(port),
        f"{PREFIX}/nodes/+/reading",
        str(count),
    ]
    with mosquitto_broker(port), subprocess.Popen(command, stdout=subprocess.PIPE) as bare:
        bare.stdout.readline()
        began = _flood(port, _readings(count))
        return count / (float(bare.stdout.readline()) - began)


def durable_rate(count, batch=None):
    port = free_port()
    with TemporaryDirectory(dir=".") as directory, mosquitto_broker(port):
        path = live_config(Path(directory), port, clock={"mode": "wall", "late": "5m"})
        with daemon_process(path) as web:
            readings = _readings(count)
            began = _flood(
                port,
                [readings[i : i + batch] for i in range(0, count, batch)] if batch else readings,
            )
            while web.metric("readings_total", outcome="accepted") < count:
                assert time.time() - began < 120, "readings are missing"
                time.sleep(0.1)
            return count / (time.time() - began)


def memory_over(steps):
    """Resident megabytes a fifth of the way through and at the end, as nodes come and go."""
    port, sizes = free_port(), []
    with TemporaryDirectory() as directory, mosquitto_broker(port):
        path = live_config(
            Path(directory),
            port,
            4,
            fleet={"forget_after": 100},
            planning={"planner": "greedy", "effort": 0.1},
        )
        with daemon_process(path) as web, Peer(port, "step") as peer:
            for step in range(steps):
                peer.send(f"nodes/r{step}/status", {"kind": "robot", "x": 9, "y": 9})
                peer.send(f"nodes/r{step - 2}/status", {"online": False})
                peer.read(f"bus{step}", 20 + step % 5, step % 400, step % 397)
                peer.tick(step)
                peer.heard.clear()
                if step + 1 in (steps // 5, steps):
                    sizes.append(psutil.Process(web.process.pid).memory_info().rss / 1e6)
    return sizes


def run():
    with TemporaryDirectory() as directory:
        sent, stored = crash_under_load(Path(directory), kills=20)
    lost, twice = len(set(sent) - set(stored)), len(stored) - len(set(stored))
    yield Row(
        f"20 kill -9s during {len(sent):,} readings",
        f"{lost} lost, {twice} twice",
        "0, 0",
        not lost + twice,
    )
    rates = [(durable_rate(90_000), bare_rate(90_000)) for _ in range(3)]
    yield Row(
        "Durable single readings against a bare paho subscriber, three runs",
        "; ".join(
            f"{ours:,.0f}/s against {bare:,.0f}/s: {ours / bare:.0%}" for ours, bare in rates
        ),
        "≥ 90% in each",
        all(ours >= 0.9 * bare for ours, bare in rates),
    )
    batched = durable_rate(1_000_000, 1000)
    yield Row(
        "Durable readings in batches of 1,000", f"{batched:,.0f}/s", "≥ 100,000/s", batched >= 1e5
    )
    early, late = memory_over(20_000)
    measured = f"{early:.1f} MB at step 4,000, {late:.1f} MB at 20,000"
    yield Row("Memory as nodes join and leave", measured, "flat", late < 1.05 * early)
