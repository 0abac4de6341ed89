"""From a command's flags to the library's records."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from stemcore.data.recipe import Recipe
from stemcore.infer.question import COMMON_QUESTIONS, Question
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import expand_patterns, in_natural_order


def given_fields(options: Namespace, record: Any) -> dict[str, Any]:
    """Collect the flags that were given and that name one of this dataclass's fields."""
    given = {}
    for field in fields(record):
        value = getattr(options, field.name, None)
        if value is not None:
            given[field.name] = tuple(value) if isinstance(value, list) else value
    return given


def recipes_from(options: Namespace) -> list[Recipe]:
    """Make a recipe for each image, or one for them all if they are the frames of a stack."""
    files = expand_patterns(options.images)
    given = given_fields(options, Recipe)
    if not options.stack:
        return [Recipe(file=file, **given) for file in files]
    # A shell lists frame 10 before frame 2; any other order is the user's own.
    if files == sorted(files):
        files = in_natural_order(files)
    first, *others = files
    return [Recipe(file=first, more_files=tuple(others), **given)]


def one_recipe_from(options: Namespace) -> Recipe:
    recipe, *others = recipes_from(options)
    if others:
        raise InputError(f"{options.command} takes one image; add --stack if these files are the frames of one.")
    return recipe


def question_from(options: Namespace, own_names: dict[str, str] | None = None) -> Question | None:
    """Make the question, if one was asked. `own_names` says what it calls each heading of the user's table."""
    given = given_fields(options, Question)
    for role in ("covariate", "hold"):
        if own_names and given.get(role) in own_names:
            given[role] = own_names[given[role]]
    if options.question:
        return replace(COMMON_QUESTIONS[options.question].question, **given)
    if not given:
        return None
    if "response" not in given or "covariate" not in given:
        raise InputError("A question needs both --response and --covariate; give both, or --question.")
    return Question(**given)


def refuse_to_overwrite(inputs: Iterable[str | None], outputs: Iterable[Path]) -> None:
    read = {Path(name).resolve() for name in inputs if name}
    for output in outputs:
        if output.resolve() in read:
            raise InputError(f"{output} is an input and would be overwritten; choose another place for the output.")
