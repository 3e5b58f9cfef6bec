"""ArduPilot rovers and boats, and any other MAVLink vehicle as an incidental node.

`port` moves bytes, `telemetry` is what the vehicle has said, `commands` repeats a command until it
is answered, `legs` follows a route, and `bridge` decides who is in command.
"""
