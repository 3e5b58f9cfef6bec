"""Stands in for hardware.

A `world` has a `truth` for each of its `probes`, and `nodes`; robots are a `robot` or a `vessel`.
`fast` closes the loop with no broker, and `live` and `radio` through one; `scoring` judges.
Other truths: `plume`, `incidents`, `recorded`. A MAVLink boat: `autopilot`, `rehearsal`.
Set pieces: `demo`, `evaluation`, `papers`.
"""
