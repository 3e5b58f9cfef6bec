"""A fieldfleet robot that needs only paho-mqtt. Fill in `drive` and `measure`.

python robot.py NAME [HOST [PORT [PREFIX]]]
"""

import json
import math
import queue
import sys
import time
import uuid
from itertools import count

from paho.mqtt.client import CallbackAPIVersion, Client

SPEED = 2.0  # m/s; the daemon learns the true speed from this first guess
START = {"x": 50.0, "y": 50.0}  # or {"lat": ..., "lon": ...}, in `drive` too
TICK = 0.05  # seconds between looks at new targets
REPORT_EVERY = 1.0  # seconds


def drive(position, waypoint, seconds):
    """Head for the waypoint for so long. Return where you are, and whether you have reached it."""
    east, north = waypoint["x"] - position["x"], waypoint["y"] - position["y"]
    share = min(SPEED * seconds / (math.hypot(east, north) or 1e-9), 1.0)
    time.sleep(share * math.hypot(east, north) / SPEED)
    return {"x": position["x"] + share * east, "y": position["y"] + share * north}, share == 1


def measure():
    """Take one reading here."""
    return 21.5


class Robot:
    def __init__(self, topic):
        self.topic, self.position, self.passed = topic, START, 0
        self.targets, self.route, self.expires, self.reported = queue.Queue(), [], 0, 0
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.will_set(f"{topic}/status", '{"online": false}', qos=1, retain=True)
        self.client.on_connect = self.on_connect
        self.client.on_message = self.on_message

    def on_connect(self, client, *_):
        client.subscribe(f"{self.topic}/target")
        self.report(kind="robot", speed=SPEED, retain=True)

    def on_message(self, _client, _data, message):
        # A retained target was planned for wherever the robot was then.
        if not message.retain:
            self.targets.put(json.loads(message.payload or "null"))

    def report(self, retain=False, **more):
        self.reported = time.time()
        status = {"time": self.reported, "passed": self.passed, **self.position, **more}
        self.client.publish(f"{self.topic}/status", json.dumps(status), qos=1, retain=retain)

    def read(self):
        # The id lets the daemon count a reading once even if it is delivered twice.
        reading = {"value": measure(), "time": time.time(), "id": uuid.uuid4().hex, **self.position}
        self.client.publish(f"{self.topic}/reading", json.dumps(reading), qos=1)

    def take(self, target):
        """Each target replaces the last. An empty one withdraws it."""
        self.route = []
        if target and not target["hold"]:
            numbered = zip(count(target["first"]), target["waypoints"], target["stops"])
            self.route = [each for each in numbered if each[0] > self.passed]
            self.expires = target["expires"]
            if not target["waypoints"]:
                self.read()

    def work(self):
        while not self.targets.empty():
            self.take(self.targets.get())
        if self.route and time.time() < self.expires:
            self.position, reached = drive(self.position, self.route[0][1], TICK)
            if reached:
                self.passed, _, stop = self.route.pop(0)
                if stop:
                    self.read()
                self.report()
        else:
            time.sleep(TICK)  # and keep station
        if self.client.is_connected() and time.time() > self.reported + REPORT_EVERY:
            self.report()


def main(name, host="127.0.0.1", port="1883", prefix="fieldfleet/lake"):
    robot = Robot(f"{prefix}/nodes/{name}")
    robot.client.connect_async(host, int(port))
    robot.client.loop_start()
    while True:
        robot.work()


if __name__ == "__main__":
    main(*sys.argv[1:])
