"""A fieldfleet robot that needs only paho-mqtt. Fill in `go_to` and `measure`.

python robot.py NAME [HOST [PORT [PREFIX]]]
"""

import json
import queue
import sys
import time
import uuid

from paho.mqtt.client import CallbackAPIVersion, Client

SPEED = 2.0  # m/s; the daemon sends no target further than this allows
START = {"x": 50.0, "y": 50.0}  # or {"lat": ..., "lon": ...}


def go_to(waypoint):
    """Drive to the waypoint (x and y; on Earth also lat and lon), and return where you ended up."""
    return waypoint


def measure():
    """Take one reading here."""
    return 21.5


def main(name, host="127.0.0.1", port="1883", prefix="fieldfleet/lake"):
    topic, position, targets = f"{prefix}/nodes/{name}", START, queue.Queue()

    def on_connect(client, *_):
        status = {"online": True, "kind": "robot", "speed": SPEED, **position}
        client.subscribe(f"{topic}/target")
        client.publish(f"{topic}/status", json.dumps(status), qos=1, retain=True)

    client = Client(CallbackAPIVersion.VERSION2)
    client.will_set(f"{topic}/status", '{"online": false}', qos=1, retain=True)
    client.on_connect = on_connect
    client.on_message = lambda _client, _data, message: targets.put(message.payload)
    client.connect_async(host, int(port))
    client.loop_start()
    while True:
        target = json.loads(targets.get() or "null")  # an empty payload withdraws the target
        if not target or target["hold"] or target["expires"] < time.time() or not targets.empty():
            continue
        for waypoint in target["waypoints"]:
            position = go_to(waypoint)
        # The id lets the daemon count a reading once even if it is delivered twice.
        reading = {"value": measure(), "time": time.time(), "id": uuid.uuid4().hex, **position}
        client.publish(f"{topic}/reading", json.dumps(reading), qos=1)


if __name__ == "__main__":
    main(*sys.argv[1:])
