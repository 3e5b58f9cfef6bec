"""The [coverage] section of the config."""

from fieldfleet.section import Duration, Length, Section


class CoverageSettings(Section):
    delta: Length | None = None
    window: Duration | None = None
