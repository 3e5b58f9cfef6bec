"""MQTT messages and device formats: bytes to types and back."""
