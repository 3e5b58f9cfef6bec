"""MQTT messages and device formats: bytes to types and back.

In: `messages` are the payloads, which `decode` and `commands` read. Devices' own are read by
`sources`, with `presets` and `senml`. Out: `encode` and `findings`, described by `schemas`.
For people: `scene`, `web_plane`, `colours`, `words`. Names: `topics`, `filters`.
"""
