"""The manual against the code."""

import ast
import re
import tomllib
from typing import get_args

import pytest

from fieldfleet.section import Section
from fieldfleet.service.config import Config
from fieldfleet_sim.settings import SimSettings
from tests.support import ROOT, config_of

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language, pages=PAGES):
    text = "".join(page.read_text() for page in pages)
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def keys_of(kind):
    if isinstance(kind, type) and issubclass(kind, Section):
        for name, field in kind.model_fields.items():
            yield name
            yield from keys_of(field.annotation)
    for part in get_args(kind):
        yield from keys_of(part)


def test_every_config_key_is_in_the_manual():
    text = "".join(
        (ROOT / f"docs/{p}.md").read_text() for p in ("config", "files", "devices", "simulator")
    )
    named = set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`|^## \[.*", text, re.M))))
    assert {*keys_of(Config), *keys_of(SimSettings)} - named == set()


@pytest.mark.filterwarnings("ignore:the readings cannot pin down")
def test_the_python_examples_run():
    filtering, fitting = blocks("python", [ROOT / "docs/python.md"])
    exec(filtering, scope := {})
    assert len(scope["plan"].chosen) == 5
    exec(fitting, scope := {})
    assert scope["maps"].sizes["time"] == 12


@pytest.mark.parametrize("text", [b for b in blocks("toml") if "model.zip" not in b])
def test_the_config_examples_are_valid(text):
    sections = tomllib.loads(text)
    plain = {"field": None} if "quantity" in sections else {}
    assert set(sections) <= config_of(**plain | sections).model_fields_set


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("daemon/*/*/__init__.py")), ids=lambda p: p.parent.name
)
def test_a_packages_docstring_names_only_modules_that_it_has(path):
    names = re.findall(r"`([a-z_*]+)`", ast.get_docstring(ast.parse(path.read_text())))
    assert [n for n in names if not [*path.parent.glob(f"{n}.py"), *path.parent.glob(n)]] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text()):
        target = page.parent / name
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in ["-".join(re.findall(r"\w+", each.lower())) for each in headings]
