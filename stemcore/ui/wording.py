"""Text as a page shows it."""

import re

_HARMLESS = re.compile(r"[(“'‘]*(?:(?:[−+±]|-(?=\d))?[^\W_]+(?:[-_.,'’/][^\W_]+)*|[=<>×±&])[%°'’)”,.;:?]*")
_FOR_THE_SHELL = re.compile(r" \((?:--[a-z-]+|stemcore map)\)")


def for_page(text: str) -> str:
    """Take out of a message the brackets that give the command line's way to do a thing."""
    return _FOR_THE_SHELL.sub("", text)


def plain(text: str) -> str:
    """Give Markdown that shows `text` as it is. A word that could become a link, icon or markup is set as code."""
    return " ".join(map(_as_it_is, for_page(text).split()))


def _as_it_is(word: str) -> str:
    if _HARMLESS.fullmatch(word) and "www." not in word.lower():
        return word
    longest_run = max(map(len, re.findall("`+", word)), default=0)
    fence = "`" * (longest_run + 1)
    return f"{fence} {word} {fence}"
