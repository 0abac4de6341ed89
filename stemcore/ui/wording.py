"""Text as a page shows it."""

import re

_HARMLESS = re.compile(r"[(“'‘]*(?:(?:[−+±]|-(?=\d))?[^\W_]+(?:[-_.,'’/][^\W_]+)*|[=<>×±&])[%°'’)”,.;:?]*")
_FOR_THE_SHELL = re.compile(r" \((?:--[a-z-]+|stemcore map)\)")


def for_page(text: str) -> str:
    """Messages give the command line's way to do a thing in brackets, which mean nothing here."""
    return _FOR_THE_SHELL.sub("", text)


def plain(text: str) -> str:
    """Markdown that shows `text` as it is. A word that could become a link, icon or markup is set as code."""

    def shown(word: str) -> str:
        if _HARMLESS.fullmatch(word) and "www." not in word.lower():
            return word
        fence = "`" * (1 + max(map(len, re.findall("`+", word)), default=0))
        return f"{fence} {word} {fence}"

    return " ".join(map(shown, for_page(text).split()))
