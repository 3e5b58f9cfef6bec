"""A daemon behind a real broker, and an ordinary MQTT client to talk to it."""

import json
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections import defaultdict
from contextlib import contextmanager

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from prometheus_client.parser import text_string_to_metric_families

from fieldfleet.service.config import Config
from fieldfleet.service.daemon import Daemon
from fieldfleet.service.embedded import free_port
from fieldfleet_sim.demo import running
from tests.support import write_config

PREFIX = "fieldfleet/test"
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition did not come true in time"
        time.sleep(0.002)
    return result


class Web:
    def __init__(self, url):
        self.url = url

    def get(self, path, **options):
        try:
            request = urllib.request.Request(self.url + path, **options)
            with _DIRECT.open(request, timeout=30) as response:
                return response.status, response.read()
        except urllib.error.HTTPError as error:
            return error.code, error.read()
        except OSError:
            return None, b""

    def json(self, path):
        return json.loads(self.get(path)[1])

    def ready(self):
        return self.get("/readyz")[0] == 200

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.get("/metrics")[1].decode())
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == f"fieldfleet_{name}" and labels.items() <= sample.labels.items()
        )


def _send_at_once(_client, _data, line):
    getattr(line, "_socket", line).setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


class Peer:
    """Topics are relative to the prefix."""

    def __init__(self, port, listen=True, will=None, prepare=lambda client: None):
        self.client, self.heard = Client(CallbackAPIVersion.VERSION2), defaultdict(list)
        self._sent, self._ready, self.next_step = 0, [], None
        wanted = f"{PREFIX}/#" if listen is True else f"{PREFIX}/{listen or 'status'}"
        if will:
            self.client.will_set(f"{PREFIX}/{will}", '{"online": false}', 1, True)
        self.client.on_connect = lambda *_: self.client.subscribe(wanted, 1)
        self.client.on_subscribe = lambda *_: self._ready.append(True)
        self.client.on_message = self._hear
        self.client.max_inflight_messages = 500
        self.client.on_socket_open = _send_at_once
        prepare(self.client)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        until(lambda: self._ready)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def _hear(self, _client, _data, message):
        try:
            document = json.loads(message.payload)
        except (ValueError, RecursionError):
            document = None
        self.heard[message.topic.removeprefix(f"{PREFIX}/")].append(document)

    def send(self, topic, payload, retain=False, prefix=f"{PREFIX}/"):
        self._sent += 1
        body = payload if isinstance(payload, bytes | str) else json.dumps(payload)
        return self.client.publish(prefix + topic, body, 1, retain)

    def read(self, node, value, x=250, y=850, **more):
        return self.send(f"nodes/{node}/reading", {"value": value, "x": x, "y": y, **more})

    def latest(self, topic, step=None):
        def found():
            heard = [d for d in self.heard[topic] if d and step in (None, d.get("step"))]
            return heard[-1:]

        return until(found)[0]

    def tick(self, step=None):
        """Closes a step in lockstep, and returns its summary."""
        if step is None:
            step = self.latest("status")["next_step"] if self.next_step is None else self.next_step
        self.send("tick", {"step": step, "messages": self._sent})
        self._sent, self.next_step = 0, step + 1
        return self.latest("step", step)


def live_config(directory, port, side=10, **sections):
    defaults = {
        "clock": {"mode": "lockstep"},
        "mqtt": {"url": f"mqtt://127.0.0.1:{port}", "prefix": PREFIX},
        "http": {"listen": f"127.0.0.1:{free_port()}"},
    }
    merged = {name: each | sections.pop(name, {}) for name, each in defaults.items()}
    return write_config(directory, side, **merged, **sections)


@contextmanager
def daemon_thread(path, ready=True, **options):
    with running(Daemon(Config.load(path), **options)) as daemon:
        web = Web(daemon.url)
        web.daemon = daemon
        if ready:
            until(web.ready)
        yield web


@contextmanager
def daemon_process(path, ready=True, **options):
    web = Web(f"http://{Config.load(path).http.listen}")
    web.log = path.with_suffix(".log")
    command = [sys.executable, "-m", "fieldfleet", "run", "-c", path]
    with web.log.open("ab") as log, subprocess.Popen(command, stderr=log, **options) as web.process:
        try:
            until(lambda: web.process.poll() is not None or not ready or web.ready(), 60)
            assert web.process.poll() is None, web.log.read_text()
            yield web
        finally:
            web.process.kill()


@contextmanager
def demo_process():
    web = Web(f"http://127.0.0.1:{free_port()}")
    command = [sys.executable, "-m", "fieldfleet", "demo", "--steps", "5000", "--pace", "0.3"]
    with subprocess.Popen([*command, "--listen", web.url[7:]], stdout=subprocess.DEVNULL) as demo:
        try:
            until(lambda: web.metric("steps_total") >= 3, 60)
            yield web
        finally:
            demo.terminate()
