"""Logs on standard error: readable on a terminal, JSON otherwise."""

import logging
import sys
import time
from collections import Counter
from contextlib import suppress
from typing import Any

import structlog

log = structlog.get_logger()


class _Writer:
    def msg(self, line: str) -> None:
        # A full disk must not take down the thread that reports it.
        with suppress(OSError, ValueError):
            sys.stderr.write(line + "\n")
            sys.stderr.flush()

    debug = info = warning = error = msg


def configure_logs(level: str = "info") -> None:
    renderers: list[Any] = [structlog.dev.ConsoleRenderer(repr_native_str=True)]
    if not sys.stderr.isatty():
        renderers = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso", utc=True),
            *renderers,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(logging.getLevelName(level.upper())),
        logger_factory=lambda *_: _Writer(),
    )


class Throttle:
    """Lets a few lines of each kind through in a period, so one node cannot fill the disk."""

    def __init__(self, lines: int = 10, period: float = 60.0) -> None:
        self._lines, self._period = lines, period
        self._seen: Counter[str] = Counter()
        self._since = time.monotonic()

    def allows(self, kind: str) -> bool:
        if time.monotonic() - self._since > self._period:
            for each, count in self._seen.items():
                if count > self._lines:
                    log.warning("lines left out of the log", kind=each, count=count - self._lines)
            self._seen, self._since = Counter(), time.monotonic()
        self._seen[kind] += 1
        return self._seen[kind] <= self._lines


def named(quantity: str) -> dict[str, str]:
    """For a line about one quantity, if it has a name."""
    return {"quantity": quantity} if quantity else {}
