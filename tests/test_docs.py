"""Every Python example in the README, the manual and the docstrings runs, and every link works."""

import enum
import inspect
import re
import textwrap
from pathlib import Path

import jax
import matplotlib
import pytest

from tests import interface

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^ *```python\n(.*?)^ *```", re.DOTALL | re.MULTILINE)


def documented():
    """Each public function, class and method once, under its first name."""
    names = {}
    for name, value in interface.public_objects():
        names.setdefault(value, name)
    names |= {cls: cls.__name__ for cls in interface.returned_classes(names)}
    for cls, name in [*names.items()]:
        for base in filter(interface.is_ours, getattr(cls, "__mro__", ())):
            for member, value in vars(base).items():
                value = getattr(value, "__func__", value)
                if inspect.isfunction(value) and (member == "__call__" or member[0] != "_"):
                    names.setdefault(value, f"{name}.{member}")
    return {name: value for value, name in names.items()}


def run(text, name):
    matplotlib.use("Agg")
    namespace = {"__name__": "example"}
    with jax.numpy_rank_promotion("allow"):  # as a user has it
        for example in EXAMPLE.findall(text):
            exec(compile(textwrap.dedent(example), name, "exec"), namespace)


PUBLIC = documented()


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text(encoding="utf-8"))],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cache = {name: value for name, value in jax.config.values.items() if "_cache_" in name}
    try:
        run(page.read_text(encoding="utf-8"), page.name)
    finally:  # A page may turn on the compilation cache.
        for name, value in cache.items():
            jax.config.update(name, value)


@pytest.mark.parametrize("name", [name for name in PUBLIC if "```" in (PUBLIC[name].__doc__ or "")])
def test_the_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert EXAMPLE.search(PUBLIC[name].__doc__), "An example must be fenced as python."
    with jax.enable_x64(False):  # as a new user has it
        run(PUBLIC[name].__doc__, name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = EXAMPLE.sub("", page.read_text(encoding="utf-8"))
    links = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def gaps(value):
    """What the docstring of a public function or class leaves out."""
    text = inspect.getdoc(value) if inspect.isfunction(value) else value.__doc__
    if not text:
        return ["a docstring"]
    arguments = [*interface.signature(value).parameters] if is_called_by_users(value) else []
    sections = re.findall(r"^ *(?:Args|Attributes):\n((?: +.*\n|\n)*)", text + "\n", re.MULTILINE)
    described = re.findall(r"^ +([\w*, ]+):", "".join(sections), re.MULTILINE)
    words = ["cls", *re.findall(r"\w+", " ".join(described))]
    missing = [name for name in arguments if name not in words]
    returns = inspect.isfunction(value) and value.__annotations__.get("return") is not None
    return missing + ["Returns"] * (returns and "Returns:" not in text)


def is_called_by_users(value):
    """False for results and other classes that only the library makes."""
    if inspect.isfunction(value):
        return True
    if issubclass(value, enum.Enum | Exception) or inspect.isabstract(value):
        return False
    private = any(name.startswith("_") for name in interface.signature(value).parameters)
    return not private and value in dict(interface.public_objects()).values()


def overrides(value):
    """Whether it is a method whose base class says what it takes and returns."""
    owner, _, name = value.__qualname__.partition(".")
    bases = getattr(inspect.getmodule(value), owner).__mro__[1:] if name else ()
    return any(name in vars(base) for base in filter(interface.is_ours, bases))


def test_every_public_name_documents_its_arguments_and_its_result():
    found = {name: gaps(value) for name, value in PUBLIC.items() if not overrides(value)}
    assert {name: lacks for name, lacks in found.items() if lacks} == {}


def test_the_search_for_gaps_finds_them():
    def scaled(x, factor) -> float:
        """Multiply x by factor.

        Args:
            x: a number.
        """

    assert gaps(scaled) == ["factor", "Returns"]
