"""Topic filters that do not overlap, since a broker may send one copy for each that matches."""

from collections.abc import Iterable
from itertools import combinations, zip_longest


def covers(wide: str, narrow: str) -> bool:
    """Whether every topic that the second filter matches, the first does too."""
    if narrow.startswith("$") and wide[:1] in "+#":
        return False
    for own, other in zip_longest(wide.split("/"), narrow.split("/")):
        if own == "#":
            return True
        if own is None or other in (None, "#") or own not in ("+", other):
            return False
    return True


def _joined(first: str, second: str) -> str | None:
    """The narrowest filter that covers both, if some topic matches both."""
    levels: list[str] = []
    for own, other in zip_longest(first.split("/"), second.split("/")):
        if "#" in (own, other):
            return "/".join([*levels, "#"])
        if own is None or other is None or not (own == other or "+" in (own, other)):
            return None
        levels.append(own if own == other else "+")
    return "/".join(levels)


def without_overlap(own: Iterable[str], sources: Iterable[str]) -> list[str]:
    """The daemon's `own` are never widened, as that would take in what it publishes."""
    wide = list(dict.fromkeys(sources))
    while pair := next((each for each in combinations(wide, 2) if _joined(*each)), None):
        wide = [each for each in wide if each not in pair]
        if (both := _joined(*pair)) and both not in wide:
            wide.append(both)
    wanted = list(dict.fromkeys([*own, *wide]))
    return [each for each in wanted if not any(covers(e, each) for e in wanted if e != each)]
