import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import uuid
from contextlib import contextmanager, suppress

import pytest

from fieldfleet.service.embedded import free_port
from tests.live import Peer, daemon_process, daemon_thread, live_config, until
from tests.support import ROOT, cli, needs

SECRET = "s3cret-of-the-daemon"


@pytest.fixture
def secured(mosquitto, tmp_path):
    """Starts the shipped broker config, changing only its paths, and its address to loopback."""
    needs("openssl", "mosquitto_passwd")
    for name in ("broker", "stranger"):
        script = [
            ROOT / "deploy/mosquitto/make-certificates",
            tmp_path / name,
            "localhost",
            "client",
        ]
        subprocess.run(script, check=True, capture_output=True)
    home, port = tmp_path / "broker", free_port()
    shutil.copy(ROOT / "deploy/mosquitto/acl", home)
    (home / "passwords").write_text(f"fieldfleet:{SECRET}\nboat:b\noperator:o\n")
    subprocess.run(["mosquitto_passwd", "-U", home / "passwords"], check=True)
    (tmp_path / "password").write_text(SECRET + "\r\n")

    @contextmanager
    def start(certificates=False, **mqtt):
        text = (ROOT / "deploy/mosquitto/fieldfleet.conf").read_text()
        text = text.replace("/etc/mosquitto/fieldfleet", str(home)).replace(
            "8883", f"{port} 127.0.0.1"
        )
        text = text.replace("#require_cert", "require_cert" if certificates else "#")
        (home / "conf").write_text(f"user root\npersistence_location {home}/\n{text}")
        usual = {"username": "fieldfleet", "password_file": "password", "ca_file": "broker/ca.crt"}
        with mosquitto(port, home / "conf"):
            yield live_config(
                tmp_path, port, mqtt={"url": f"mqtts://127.0.0.1:{port}", **usual, **mqtt}
            )

    def peer(name, password):
        def log_in(client):
            client.tls_set(home / "ca.crt")
            client.username_pw_set(name, password)

        return Peer(port, prepare=log_in)

    start.peer = peer
    return start


def test_under_the_shipped_acl_a_node_speaks_only_for_itself(secured):
    with (
        secured() as path,
        daemon_thread(path) as web,
        secured.peer("boat", "b") as boat,
        secured.peer("fieldfleet", SECRET) as driver,
    ):
        boat.read("other", 99)
        boat.send("control", {"command": "pause"})
        boat.send("nodes/boat/target", {"step": 77})
        boat.send("nodes/boat/status", {"kind": "robot", "x": 0, "y": 0})
        boat.read("boat", 30)
        until(lambda: web.metric("readings_total", outcome="accepted"))
        assert driver.tick()["nodes"] == {"robot": 1}
        assert not boat.latest("nodes/boat/target", 1)["hold"]
        assert [each["step"] for each in boat.heard["nodes/boat/target"]] == [1]
        assert "map" not in boat.heard


@pytest.mark.parametrize(
    ("certificates", "mqtt", "words"),
    [
        (False, {"username": "boat"}, "refused the credentials"),
        (False, {"ca_file": "stranger/ca.crt"}, "certificate is not trusted"),
        (True, {}, "cert"),
        (True, {"cert_file": "broker/client.crt", "key_file": "broker/client.key"}, '"ok":true'),
    ],
)
def test_each_failure_to_connect_is_told_apart(secured, certificates, mqtt, words):
    with secured(certificates, **mqtt) as path, daemon_thread(path, ready=False) as web:
        until(lambda: words in web.get("/readyz")[1].decode())


def test_a_refused_subscription_is_named(tmp_path):
    """mosquitto's ACL grants every subscription and then withholds the messages, hence a mock."""

    def refuse(listener):
        with suppress(OSError), listener.accept()[0] as client:
            client.recv(4096)
            client.sendall(b"\x20\x02\x00\x00")
            request = client.recv(4096)
            packet = request[3:5] if request[1] & 0x80 else request[2:4]
            client.sendall(b"\x90\x04" + packet + b"\x80\x01")
            client.recv(4096)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=refuse, args=[listener], daemon=True).start()
        with daemon_thread(live_config(tmp_path, listener.getsockname()[1]), ready=False) as web:
            until(
                lambda: b"subscription to fieldfleet/test/nodes/+/reading" in web.get("/readyz")[1]
            )


@pytest.mark.parametrize("source", ["environment", "credentials"])
def test_the_password_comes_from_outside_the_config_and_is_never_shown(secured, tmp_path, source):
    (tmp_path / "mqtt-password").write_text(SECRET)
    given = (
        {"FIELDFLEET_MQTT_PASSWORD": SECRET}
        if source == "environment"
        else {"CREDENTIALS_DIRECTORY": str(tmp_path)}
    )
    with secured() as path:
        shown = "".join(cli("check", "-c", path, "--json")[1:])
        path.write_text(path.read_text().replace('password_file = "password", ', ""))
        with daemon_process(path, env=os.environ | given) as web:
            shown += web.get("/metrics")[1].decode() + web.log.read_text()
    assert SECRET not in shown


@pytest.mark.parametrize("mqtt", [{"password": SECRET}, {"url": f"mqtt://me:{SECRET}@127.0.0.1"}])
def test_a_password_in_the_config_is_refused_without_being_repeated(tmp_path, mqtt):
    error = cli("check", "-c", live_config(tmp_path, 1, mqtt=mqtt)).error
    assert "password_file" in error
    assert SECRET not in error


@pytest.mark.parametrize("name", ["fieldfleet", "fieldfleet-mavlink", "fieldfleet-vda5050"])
def test_the_unit_is_valid_and_hardened(tmp_path, name):
    needs("systemd-analyze")
    unit = tmp_path / f"{name}@lake.service"
    text = (ROOT / f"deploy/{name}@.service").read_text()
    unit.write_text(text.replace("/opt/fieldfleet/bin/fieldfleet", sys.executable))
    for check in (
        ["verify", "--recursive-errors=no"],
        ["security", "--offline=true", "--threshold=20"],
    ):
        result = subprocess.run(["systemd-analyze", *check, unit], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs abstract sockets")
def test_systemd_hears_of_readiness_life_reloads_and_the_stop_with_no_broker(tmp_path):
    name = f"fieldfleet-{uuid.uuid4().hex}"
    environment = os.environ | {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "300000"}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        systemd.settimeout(30)

        def hear(state):
            return until(lambda: state in (message := systemd.recv(4096).decode()) and message)

        with daemon_process(
            live_config(tmp_path, free_port()), ready=False, env=environment
        ) as web:
            assert systemd.recv(4096) == b"READY=1"
            assert "WATCHDOG=1" in hear("cannot reach the broker")
            web.process.send_signal(signal.SIGHUP)
            hear("RELOADING=1")
            hear("READY=1")
            web.process.terminate()
            hear("STOPPING=1")
            assert web.process.wait(20) == 0


def test_sighup_applies_what_it_can_and_keeps_the_old_config_if_the_new_is_bad(broker, tmp_path):
    path = live_config(tmp_path, broker)

    def reload(web, event):
        web.process.send_signal(signal.SIGHUP)
        lines = until(lambda: [each for each in web.log.read_text().splitlines() if event in each])
        return json.loads(lines[0])

    with daemon_process(path) as web, Peer(broker) as peer:
        peer.send("nodes/r/status", {"kind": "robot", "x": 0, "y": 0})
        peer.read("a", 30)
        before = peer.tick()
        http = {"listen": web.url.removeprefix("http://")}
        live_config(tmp_path, broker, http=http, planning={"max_mse": 9999}, field={"mean": 0})
        assert reload(web, "reloaded")["needs_a_restart"] == ["field"]
        after = peer.tick()
        assert (before["plan"]["sensors"], after["plan"]["sensors"]) == (1, 0)
        assert after["mean"] == pytest.approx(before["mean"], abs=0.1)
        path.write_text("[planning\n")
        assert "line 1" in reload(web, "keeping the old")["cause"]
        assert peer.tick()["plan"]["max_mse"] == 9999
