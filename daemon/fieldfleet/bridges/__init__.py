"""Vehicles' own protocols, as ordinary MQTT clients of the daemon.

A bridge's rules take messages and the time, and do no I/O themselves. `loop` runs them on one
thread. `uplink` is the daemon's side, with `orders` for its targets and `outbox` for readings that
the broker has yet to take. `track` places a sensor's values. Each protocol has a package.
"""
