"""Which quantities some files hold, and how each is read.

A wide table has a column for each quantity. A long one has one column of values, and another that
says of which kind each is. Either way a quantity is then read like a table of its own.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from fieldfleet.errors import InputError
from fieldfleet.files.columns import TableSettings, find_columns, named, plain, required
from fieldfleet.files.plausibility import names_a_quantity
from fieldfleet.files.sheet import Sheet
from fieldfleet.files.table_layout import matches
from fieldfleet.files.table_reader import opened
from fieldfleet.model.quantities import MOST_QUANTITIES, UNNAMED, name_for, require_name

Labels = Mapping[str, str]  # by quantity, what the files call it

_MOST_KINDS = 1000
_BETWEEN_ITEMS = re.compile(r",(?![^(\[]*[)\]])")  # a comma that is not within brackets


class Choice(NamedTuple):
    paths: list[Path]
    settings: TableSettings
    label: str = ""


def choose(paths: Sequence[Path], settings: TableSettings, known: Labels) -> dict[str, Choice]:
    """`known` are the config's quantities, if it names any. Those in no file are left out."""
    if not (known or settings.by or re.search("[,=]", settings.value or "")):
        return {UNNAMED: Choice(list(paths), settings)}
    choices: dict[str, Choice] = {}
    for path in paths:
        with opened(path, settings) as sheet:
            for name, (own, label) in _in_sheet(sheet, settings, known).items():
                earlier = choices.get(name, Choice([], own, label))
                where = tuple(dict.fromkeys(earlier.settings.where + own.where))
                merged = earlier.settings.model_copy(update={"where": where})
                choices[name] = Choice([*earlier.paths, path], merged, earlier.label)
    if len(choices) > MOST_QUANTITIES:
        raise InputError(
            f"{paths[0]}: has {len(choices)} quantities, and {MOST_QUANTITIES} can be mapped at "
            "once; choose some with --value or --where"
        )
    return {name: choices[name] for name in (*known, *choices) if name in choices}


def _in_sheet(
    sheet: Sheet, settings: TableSettings, known: Labels
) -> dict[str, tuple[TableSettings, str]]:
    header = sheet.header
    asked = _asked(settings.value, header, known)
    wanted = asked or known
    columns = {
        name: label
        for name, own in wanted.items()
        for label in (own if asked else name, own)
        if named(label, header) is not None
    }
    if settings.by is not None:
        kind = required(settings.by, header, "by")
    else:
        kind = next((i for i, each in enumerate(header) if names_a_quantity(each)), -1)
    may_be_wide = asked or settings.value is None or UNNAMED in known
    if settings.by is None and may_be_wide and any(columns):
        for label in asked.values():
            required(label, header, "value")
        return {
            name: (settings.model_copy(update={"value": label}), label)
            for name, label in columns.items()
        }
    if kind >= 0 and (wanted or settings.by):
        rest = settings.model_copy(update={"value": None}) if asked else settings
        return _by_kind(sheet, kind, rest, wanted, insist=bool(asked))
    for label in asked.values():
        required(label, header, "value")
    has_a_value = settings.value or "value" in find_columns(header, settings, False, sheet.roles)
    if known and UNNAMED not in known and (len(known) > 1 or not has_a_value):
        raise InputError(
            f"has no column for any of the config's quantities ({', '.join(known)}); say which "
            f"it holds, as in --value {next(iter(known))}={settings.value or 'COLUMN'}"
        )
    return {next(iter(known), UNNAMED): (settings, "")}


def _asked(value: str | None, header: list[str], known: Labels) -> dict[str, str]:
    """What --value lists. That is nothing, if it only names the one column of values."""
    if value is None:
        return {}
    is_whole = value.strip() in map(str.strip, header)
    items = [value] if is_whole else [e.strip() for e in _BETWEEN_ITEMS.split(value) if e.strip()]
    asked: dict[str, str] = {}
    for item in items:
        name, _, label = item.partition("=")
        if is_whole or not label:
            name, label = _known_as(item, known), item
            if not name and len(items) == 1:
                return {}
            if name and named(label, header) is None:
                label = known[name]
        name = name.strip() or name_for(label)
        _require_new(name, asked, known)
        asked[name] = label.strip()
    return asked


def _known_as(label: str, known: Labels) -> str:
    fits = (name for name, own in known.items() if plain(label) in (plain(name), plain(own)))
    return next(filter(None, fits), "")


def _require_new(name: str, taken: Labels, known: Labels) -> None:
    try:
        require_name(name)
    except ValueError as error:
        raise InputError(f"--value: {error}") from None
    if name in taken:
        raise InputError(
            f"two quantities would be called '{name}'; name them, as in --value {name}_a=ONE,"
            f"{name}_b=OTHER"
        )
    if known and name not in known:
        raise InputError(
            f"the config has no [quantity.{name}]; add it, or write --value NAME=COLUMN with one "
            f"of {', '.join(filter(None, known))}"
        )


def _by_kind(
    sheet: Sheet, index: int, settings: TableSettings, wanted: Labels, insist: bool
) -> dict[str, tuple[TableSettings, str]]:
    column = sheet.header[index].strip()
    own = [e for e in settings.where if named(e.partition("=")[0], sheet.header) == index]
    others = tuple(each for each in settings.where if each not in own)
    chosen = [each.partition("=")[2].strip() for each in own]
    kinds = [each for each in _kinds(sheet, index) if not chosen or matches(each, chosen)]
    found: dict[str, str] = {}
    for name, label in wanted.items():
        alike = [kind for kind in kinds if plain(kind) == plain(label if name else "")]
        if not (alike or insist):
            alike = [kind for kind in kinds if plain(kind) == plain(name)]
        if label in alike or len(alike) == 1:
            found[name] = label if label in alike else alike[0]
        elif insist or alike:
            raise InputError(f"has no one kind '{label}' in '{column}'; {_listed(alike or kinds)}")
    for kind in () if wanted else filter(None, kinds):
        _require_new(name_for(kind), found, {})
        found[name_for(kind)] = kind
    if not found:
        raise InputError(
            f"has none of the quantities in '{column}'; {_listed(kinds)}. Say which is which "
            "with --value NAME=KIND"
        )
    return {
        name: (settings.model_copy(update={"where": (*others, f"{column}={kind}")}), kind)
        for name, kind in found.items()
    }


def _kinds(sheet: Sheet, index: int) -> list[str]:
    kinds: dict[str, None] = {}
    for chunk in sheet.chunks:
        kinds |= dict.fromkeys(map(str.strip, dict.fromkeys(chunk.text(index).tolist())))
        if len(kinds) > _MOST_KINDS:
            raise InputError(
                f"has over {_MOST_KINDS:,} kinds in '{sheet.header[index].strip()}'; name the "
                "column of quantities with --by"
            )
    return list(kinds)


def _listed(kinds: list[str]) -> str:
    return f"it has {', '.join(map(repr, kinds[:12]))[:400] or 'none'}"
