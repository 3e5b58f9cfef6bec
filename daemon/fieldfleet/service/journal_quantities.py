"""Which number each quantity has in the journal.

Number 0 is that of a plain [field]. When its config comes to name its quantities, one of them
takes that number, and with it the readings, the learned model and the checkpoint.
"""

import sqlite3
from collections.abc import Mapping, Sequence

from fieldfleet.errors import InputError
from fieldfleet.model.quantities import UNNAMED
from fieldfleet.service.journal_file import FIRST_WITH_QUANTITIES, format_of

ORIGINAL = 0


def stored_numbers(database: sqlite3.Connection) -> dict[str, int]:
    if format_of(database) < FIRST_WITH_QUANTITIES:
        return {}
    return dict(database.execute("SELECT name, quantity FROM quantities"))


def numbered(names: Sequence[str], stored: Mapping[str, int]) -> dict[str, int]:
    """The first name that is new takes the original number, if nothing has that yet."""
    numbers = dict(stored)
    holder = next((name for name, number in stored.items() if number == ORIGINAL), None)
    if UNNAMED in names:
        if holder in names:
            raise InputError(
                f"[quantity.{holder}] is the first quantity of this state directory, so a plain "
                "[field] cannot stand beside it; give that a name too"
            )
        numbers[UNNAMED] = ORIGINAL
    for name in names:
        if name not in numbers:
            numbers[name] = max(numbers.values()) + 1 if ORIGINAL in numbers.values() else ORIGINAL
    return {name: numbers[name] for name in names}


def store_numbers(database: sqlite3.Connection, numbers: Mapping[str, int]) -> None:
    named = [(number, name) for name, number in numbers.items() if name != UNNAMED]
    database.executemany("INSERT OR IGNORE INTO quantities VALUES (?, ?)", named)
