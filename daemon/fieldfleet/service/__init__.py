"""The daemon: config, MQTT, clock, journal, HTTP, metrics and systemd."""
