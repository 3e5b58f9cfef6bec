"""What bulk_client.py takes for granted of paho's private names. A new paho may change them."""

import inspect

from paho.mqtt.client import CallbackAPIVersion, Client, MQTTMessage, _WebsocketWrapper

from fieldfleet.service.bulk_client import BulkClient, topic_for_a_log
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
