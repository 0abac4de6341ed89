"""What a program can rely on: public names, arguments, flags and page URLs, as plain data.

`python -m tests.interface > tests/fixtures/COMMIT/interface.json` records a release.
"""

import inspect
import json
import re
from pathlib import Path

import stemcore
from stemcore.cli.parser import make_parser


def arguments(function):
    """For each argument: its place, if it can be given by position, and whether it must be given."""
    parameters = [item for item in inspect.signature(function).parameters.values() if item.name != "self"]
    return {
        item.name: [None if item.kind is item.KEYWORD_ONLY else place, item.default is item.empty]
        for place, item in enumerate(parameters)
        if item.kind is not item.VAR_KEYWORD
    }


def library():
    found = {}
    for name in stemcore.__all__:
        thing = getattr(stemcore, name)
        found[name] = arguments(thing) if callable(thing) and name != "InputError" else {}
        for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            if not member.startswith("_") and not hasattr(ValueError, member):
                found[f"{name}.{member}"] = arguments(value) if inspect.isfunction(value) else {}
    return found


def documented(names, manual):
    """Only what the manual of the library shows is promised: the members in a name's row, and calls that it writes."""
    promised = {}
    for name, own in names.items():
        owner, _, member = name.partition(".")
        rows = " ".join(row for row in manual.splitlines() if re.match(rf"\| [^|]*`{owner}\b", row))
        if not member:
            promised[name] = own if f"`{owner}(" in rows else {}
        elif re.search(rf"`{member}\b", rows) or f"{owner.lower()}.{member}(" in manual:
            promised[name] = own
    return promised


def flags():
    """For each command and flag: whether it takes a value, whether it must be given, and its choices."""
    parser = make_parser()
    commands = {"": parser} | parser._subparsers._group_actions[0].choices
    return {
        f"{name} {flag}".strip(): [action.nargs != 0, action.required, list(action.choices or ())]
        for name, command in commands.items()
        for action in command._actions
        for flag in action.option_strings
    }


def page_urls():
    pages = Path(stemcore.__file__).parents[1] / "pages"
    return [re.sub(r"^\d+_", "", page.stem) for page in sorted(pages.glob("*.py"))]


if __name__ == "__main__":
    manual = (Path(stemcore.__file__).parents[1] / "docs" / "library.md").read_text(encoding="utf-8")
    print(json.dumps({"library": documented(library(), manual), "flags": flags(), "pages": page_urls()}))
