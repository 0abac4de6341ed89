"""What is asked, and how long the chains run. Quick to import, so that the command line can show its help at once."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

from stemcore.infer.settings import FitSettings
from stemcore.maps.quantities import COMPONENTS, QUANTITIES
from stemcore.maps.settings import SITE_LETTERS
from stemcore.runtime.errors import InputError

QUESTION_MODELS = ("corrected", "spatial", "simple")
OFFSET = "offset"  # with displacement: the paper's question, in which x and y share one slope
DISTANCES = {"line_distance": "Distance from the line", "wall_distance": "Distance from a wall"}
BUILT_IN = (*QUANTITIES, OFFSET, *DISTANCES)
OWN = "own:"  # before a heading of the user's table that is also the name of one of those
MEANINGS = {
    "slope": "change of the response for a unit of the covariate",
    "held_slope": "the same for what is held fixed",
    "broad_slope": "the same for the covariate's broad patches, which thickness also makes",
    "sigma": "sd of the unexplained response",
    "r": "spatial share of its variance",
    "rho": "range of that spatial part",
    "covariate_sd": "sd of the covariate without its errors",
}
_LENGTHS = ("spacing_1", "spacing_2", "ratio")
_STRAINS = ("strain_xx", "strain_yy")
_BY_CONSTRUCTION = {
    "the intensity is the height times the column's area": [("height", "intensity"), ("width", "intensity")],
    "the atoms are counted from the intensity": [("count", "height"), ("count", "intensity")],
    "one is the other, but for its sign": [("tilt_deg", "staggered_tilt_deg")],
    "the ratio is one spacing over the other": [("ratio", "spacing_1"), ("ratio", "spacing_2")],
    "both come from the distances between the same columns": list(itertools.product(_LENGTHS, _STRAINS)),
    "one is a part of the other": [
        *(("displacement", part) for part in COMPONENTS),
        *((OFFSET, part) for part in ("offset_x", "offset_y")),
    ],
}


def related_by_construction(first: str, second: str, reason: str) -> InputError:
    return InputError(
        f"{first} and {second} are related by construction ({reason}), so a slope between them would say nothing "
        "about the specimen; choose another pair."
    )


@dataclass(frozen=True)
class Question:
    """A question about the maps: does the response depend on the covariate?

    Parameters
    ----------
    response : str
        A quantity of the maps, as named in their table.
    covariate : str
        Another quantity; or "line_distance" or "wall_distance"; or a heading in the user's own table of values; or
        "offset", which with "displacement" is the paper's question. "own:ratio" is the table's "ratio", not the maps'.
    hold : str, optional
        A second covariate, which is held fixed.
    site : str, default "A"
        The site whose columns are compared.

    Raises
    ------
    InputError
        If the response or the site is unknown, or two of the quantities are related by construction.
    """

    response: str
    covariate: str
    hold: str | None = None
    site: str = "A"

    def __post_init__(self) -> None:
        if self.response not in QUANTITIES:
            raise InputError(f"There is no response {str(self.response)[:40]!r}; choose from {', '.join(QUANTITIES)}.")
        if not all(isinstance(name, str) and name for name in self.names):
            raise InputError("A covariate has no name; give one of a quantity, or a heading of your own table.")
        if self.site not in SITE_LETTERS:
            raise InputError(f"There is no site {str(self.site)[:40]!r}; give A, B and so on.")
        if self.hold == OFFSET or (self.covariate == OFFSET and self.response != "displacement"):
            raise InputError(
                "offset is a vector, and only displacement can be set against it; use offset_x or offset_y."
            )
        for first, second in itertools.combinations(self.names, 2):
            if first == second:
                raise related_by_construction(first, second, "they are the same")
            for reason, pairs in _BY_CONSTRUCTION.items():
                if {first, second} in map(set, pairs):
                    raise related_by_construction(first, second, reason)

    @property
    def names(self) -> tuple[str, ...]:
        """The response, the covariate and, if there is one, the covariate that is held."""
        return (self.response, self.covariate) if self.hold is None else (self.response, self.covariate, self.hold)

    @property
    def own_names(self) -> tuple[str, ...]:
        """The names that the user's own table of values must hold."""
        return tuple(name for name in self.names if name not in BUILT_IN)


PAPERS_QUESTION = Question("displacement", OFFSET)
PAPERS_NAMES = {"slope": "alpha1", "sigma": "sigma_A", "r": "r", "rho": "rho"}


class Common(NamedTuple):
    """A question that is often asked, in words and as it is put to the maps."""

    words: str
    question: Question


COMMON_QUESTIONS = {
    "height": Common("Are columns brighter beside bright neighbours?", Question("height", "neighbour_height")),
    "spacing": Common(
        "Does the spacing depend on the neighbours' brightness?", Question("spacing_1", "neighbour_height")
    ),
    "tetragonality": Common("Does the displacement depend on c/a?", Question("displacement", "ratio")),
    "order": Common("Does the displacement depend on chemical order?", Question("displacement", "order")),
    "wall": Common(
        "Does the displacement change with the distance from a wall?", Question("displacement", "wall_distance")
    ),
    "line": Common("Does c/a change with the distance from a line?", Question("ratio", "line_distance")),
}
# The fields of a simulated Scene that are the true answers.
SIMULATED_SLOPES = {
    PAPERS_QUESTION: "alpha1",
    Question("height", "neighbour_height"): "height_slope",
    Question("spacing_1", "neighbour_height"): "spacing_slope",
    Question("displacement", "ratio"): "polar_slope",
}


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """How the chains that answer a question are run."""

    chains: int = FitSettings.chains
    draws: int | None = None  # kept from each chain; None samples until the chains have converged
    seed: int = 0

    def __post_init__(self) -> None:
        self.as_fit()

    @classmethod
    def of(cls, settings: FitSettings) -> "Sampling":
        return cls(chains=settings.chains, draws=settings.draws, seed=settings.seed)

    def as_fit(self) -> FitSettings:
        """Return the same as a fit's settings, which check the values and are what the limits apply to."""
        return FitSettings(chains=self.chains, draws=self.draws, seed=self.seed)


def covariate_name(heading: str) -> str:
    """Return what a heading of the user's table is called in a question."""
    return OWN + heading if heading in BUILT_IN else heading


def require_known(question: Question, own: tuple[str, ...] = ()) -> None:
    """Refuse a covariate that is neither built in nor among `own`, the headings of the user's table."""
    for name in question.own_names:
        if name not in own:
            choices = ", ".join((*BUILT_IN, *own))
            raise InputError(f"There is no covariate {name[:40]!r}; choose from {choices}, or give a table of values.")
