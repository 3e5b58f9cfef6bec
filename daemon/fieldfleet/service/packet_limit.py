"""Finds out a broker's packet limit. MQTT 3.1.1 has no way to say it, so a broker just hangs up."""

import math

_ALWAYS_FITS, _NEARLY_ALWAYS_FITS = 1024, 32_000  # bytes
_COMMON_LIMIT = 128_000  # under AWS IoT Core's
_SURVIVES_AFTER = 2.0  # seconds that the connection outlasts a message, for that size to be good
# Lost connections in a row before a size is named as the cause, and before it is avoided.
_STRIKES, _STRIKES_IF_SMALL = (1, 2), (2, 5)


class PacketLimit:
    """Times are monotonic."""

    def __init__(self, stated: int | None) -> None:
        self.most = math.inf if stated is None else stated
        self._good, self._strikes = _ALWAYS_FITS, 0
        self._on_trial: tuple[int, float] | None = None  # a size, and when it was sent

    def sent(self, size: int, now: float) -> None:
        self._settle(now)
        if size > self._good and (self._on_trial is None or size > self._on_trial[0]):
            self._on_trial = size, now

    def _settle(self, now: float) -> None:
        if self._on_trial is not None and now - self._on_trial[1] > _SURVIVES_AFTER:
            self._good, self._strikes, self._on_trial = self._on_trial[0], 0, None

    def hung_up(self, now: float) -> int | None:
        """The size that is the likely cause, if there is one."""
        self._settle(now)
        if self._on_trial is None:
            return None
        size, self._on_trial = self._on_trial[0], None
        self._strikes += 1
        named, avoided = _STRIKES if size > _NEARLY_ALWAYS_FITS else _STRIKES_IF_SMALL
        if self._strikes < named:
            return None
        if self._strikes >= avoided:
            lower = _COMMON_LIMIT if size > _COMMON_LIMIT else size // 2
            self.most, self._strikes = max(lower, self._good), 0
        return size
