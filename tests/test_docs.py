"""The manual stays short and linked, and the public library describes itself."""

import inspect
import re

import pytest

import stemcore
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MOST_WORDS = 15_000


def public_callables():
    for name in stemcore.__all__:
        thing = getattr(stemcore, name)
        if inspect.isfunction(thing):
            yield name, thing
        elif inspect.isclass(thing) and not issubclass(thing, Exception):
            for member, value in inspect.getmembers(thing, inspect.isfunction):
                if not member.startswith("_"):
                    yield f"{name}.{member}", value


def test_the_manual_is_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES) <= MOST_WORDS


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], anchor


def test_every_public_function_and_method_describes_what_it_takes_and_gives():
    faults = []
    for name, function in public_callables():
        text = inspect.getdoc(function) or ""
        signature = inspect.signature(function)
        described = text.partition("Parameters\n---")[2]
        for parameter in signature.parameters.keys() - {"self"}:
            if not re.search(rf"(?m)^[\w*, ]*\b{parameter}\b", described):
                faults.append(f"{name} lacks {parameter}")
        if signature.return_annotation is not None and not re.search(r"(Returns|Yields)\n---", text):
            faults.append(f"{name} lacks Returns")
    assert not faults
