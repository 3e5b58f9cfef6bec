"""A scenario file: ordinary config tables, and cases that each change a few of their keys."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fieldfleet.service.config import Config

Findings = dict[str, Any]


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    nested = {
        key: _merged(base[key], each)
        for key, each in changes.items()
        if isinstance(each, dict) and key in base
    }
    return base | changes | nested


@dataclass(frozen=True)
class Scenario:
    name: str
    document: dict[str, Any]

    def cases(self) -> Iterator[tuple[str, dict[str, Any]]]:
        for label, changes in self.document["cases"].items():
            yield label, _merged(self.document, changes)

    def config(self, case: dict[str, Any]) -> Config:
        tables = {
            name: each for name, each in case.items() if name in ("area", "field", "planning")
        }
        return Config.from_document(tables, Path(self.name))
