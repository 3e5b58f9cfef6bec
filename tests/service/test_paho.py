"""What bulk_client.py takes for granted of paho's private names. A new paho may change them."""

import inspect
import random
import socket

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client, MQTTMessage, _WebsocketWrapper

from fieldfleet.service.bulk_client import BulkClient, _Buffered, topic_for_a_log
from tests.live import until


def test_the_private_methods_take_what_we_give_them():
    assert list(inspect.signature(Client._create_socket).parameters) == ["self"]
    parameters = list(inspect.signature(Client._packet_queue).parameters)
    assert parameters[:5] == ["self", "command", "packet", "mid", "qos"]
    assert "self._socket = socket" in inspect.getsource(_WebsocketWrapper)


def test_the_socket_and_the_thread_are_where_we_look(broker):
    client = BulkClient(CallbackAPIVersion.VERSION2)
    assert (client.thread, client.heard_at) == (None, float("-inf"))
    client.connect("127.0.0.1", broker)
    client.loop_start()
    until(client.is_connected)
    assert (client.thread.is_alive(), client.heard_at > 0) == (True, True)
    client.disconnect()
    client.loop_stop()


def test_a_topic_that_is_not_utf_8_can_be_logged():
    assert topic_for_a_log(MQTTMessage(topic=b"a/\xff")) == "a/\ufffd"


def packet(rng):
    """A message of any size, QoS and flags, or now and then the answer to a ping."""
    if rng.random() < 0.1:
        return b"\xd0\0"
    qos, topic = rng.randrange(2), rng.choice([b"a", b"a/\xff", "é/".encode() * 50])
    body = len(topic).to_bytes(2) + topic + rng.randint(1, 65535).to_bytes(2) * qos
    body += rng.randbytes(rng.choice([0, 1, 60, 122, 123, 124, 125, 300, 16_378, 16_381, 20_000]))
    length, size = bytearray(), len(body)
    while size > 127:
        length.append(size & 127 | 128)
        size >>= 7
    return (
        bytes([0x30 | 8 * rng.randrange(2) * qos | 2 * qos | rng.randrange(2), *length, size])
        + body
    )


def heard_by(client, wrap, pieces):
    heard, (ours, theirs) = [], socket.socketpair()
    client.on_message = lambda _c, _d, m: heard.append(
        (m._topic, bytes(m.payload), m.mid, m.qos, bool(m.dup), bool(m.retain))
    )
    with ours, theirs:
        ours.setblocking(False)
        client._sock = wrap(ours)
        for piece in pieces:
            theirs.sendall(piece)
            for _ in range(60):
                assert client.loop_read() == 0
        client._sock = None
    return heard


@pytest.mark.parametrize("seed", range(10))
def test_messages_are_unpacked_as_paho_does_wherever_the_stream_is_cut(seed, monkeypatch):
    rng = random.Random(seed)
    stream = b"".join(packet(rng) for _ in range(50))
    cuts = sorted({*range(0, len(stream), 50_000), *rng.sample(range(len(stream)), 5 * seed)})
    pieces = [stream[a:b] for a, b in zip(cuts, [*cuts[1:], None], strict=True)]
    plain, bulk = (
        each(CallbackAPIVersion.VERSION2, manual_ack=True) for each in (Client, BulkClient)
    )
    expected, by_paho, handle = (
        heard_by(plain, lambda line: line, pieces),
        [],
        Client._handle_publish,
    )
    monkeypatch.setattr(Client, "_handle_publish", lambda own: by_paho.append(1) or handle(own))
    assert heard_by(bulk, _Buffered, pieces) == expected
    assert len(by_paho) < len(expected) - 10
