"""A question and its variables in words."""

from stemcore.infer.question import BUILT_IN, DISTANCES, OFFSET, OWN, Question
from stemcore.maps.quantities import QUANTITIES

ASSOCIATION = (
    "A slope is an association within this image, and does not show a cause: thickness, tilt or contamination can move "
    "two quantities together. About one question in twenty is found by chance, so report all that were tried."
)


def variable_title(name: str) -> str:
    """Name a question's variable for an axis or a list."""
    titles = DISTANCES | {OFFSET: "Weighted centre's offset", "order": "Size of the neighbours' chemical order"}
    if name in titles:
        return titles[name]
    if name in QUANTITIES:
        return QUANTITIES[name].title
    return name.replace(OWN, "your ", 1)


def variable_phrase(name: str) -> str:
    """Name a question's variable within a sentence. A user's own heading stays as it is."""
    if name == "ratio":
        return "the ratio c/a"
    title = variable_title(name)
    return title if name not in BUILT_IN else f"the {title[0].lower()}{title[1:]}"


def describe_question(question: Question) -> str:
    held = f", with {variable_phrase(question.hold)} held fixed" if question.hold else ""
    response = variable_phrase(question.response)
    covariate = variable_phrase(question.covariate)
    return f"Does {response} of {question.site} columns depend on {covariate}{held}?"
