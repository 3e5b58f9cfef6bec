"""Numbers as people write them."""

import re
from collections.abc import Sequence

import numpy as np

from fieldfleet.arrays import Floats
from fieldfleet.model.readings import CENSORED, split_censored

EMPTY = {"", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "-", "--", "–", "—", "?", "\\n"}
EMPTY |= {"mm", "nd", "n.d.", "missing", "nat", "<na>"}

_TIDY = str.maketrans(
    {
        "−": "-",
        "–": "-",
        "\u00a0": "",
        "\u202f": "",
        "\u2009": "",
        " ": "",
        "'": "",
        "’": "",
        "\u200b": "",
    }
)


def _decimal(mark: str, other: str) -> re.Pattern[str]:
    """Numbers in which `mark` cannot be a thousands separator."""
    mark, other = re.escape(mark), re.escape(other)
    return re.compile(
        rf"[-+]?(\d*{mark}(\d{{1,2}}|\d{{4,}}|\d+[eE][-+]?\d+)|(0|\d{{4,}}){mark}\d+"
        rf"|\d{{1,3}}({other}\d{{3}})+{mark}\d+|\d{{1,3}}({other}\d{{3}}){{2,}})"
    )


_SURELY = {".": _decimal(".", ","), ",": _decimal(",", ".")}
_GROUPED = {
    ".": re.compile(r"[-+]?\d{1,3}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?\d{1,3}(\.\d{3})+(,\d*)?"),
}


def _tidy(cell: str) -> str:
    return cell.strip().removeprefix("=").strip('"').translate(_TIDY)


def without_limits(cells: Sequence[str]) -> tuple[Sequence[str], Floats]:
    """Cells such as "<0.5" as plain numbers, and `AT_MOST` or `AT_LEAST` for those, else NaN."""
    joined = "".join(cells)
    if not any(sign in joined for sign in CENSORED):
        return cells, np.full(len(cells), np.nan)
    numbers, sides = zip(*map(split_censored, cells), strict=True)
    return numbers, np.array(sides, float)


def decimal_mark(cells: Sequence[str]) -> str | None:
    """The mark that most of the cells prove, if any does."""
    tidy = [_tidy(cell) for cell in cells[:2000]]
    votes = {mark: sum(bool(sure.fullmatch(c)) for c in tidy) for mark, sure in _SURELY.items()}
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def comma_in_doubt(cells: Sequence[str]) -> int | None:
    """The index of the first cell like 1,234, which may be one or a thousand."""
    return next(
        (i for i, c in enumerate(cells) if "," in c and _GROUPED["."].fullmatch(_tidy(c))), None
    )


def read_numbers(cells: Sequence[str], mark: str) -> Floats:
    """NaN where a cell is no finite number."""
    try:
        if mark == "," or any("_" in cell for cell in cells):
            raise ValueError
        numbers = np.array(cells, float)
    except ValueError:
        numbers = np.array([_number(cell, mark) for cell in cells], float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _number(cell: str, mark: str) -> float:
    text = _tidy(cell)
    if _GROUPED[mark].fullmatch(text):
        text = text.replace("," if mark == "." else ".", "")
    try:
        return np.nan if "_" in text else float(text.replace(mark, "."))
    except ValueError:
        return np.nan
