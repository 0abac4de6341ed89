"""A user's own questions: the one that is chosen, and the answers so far."""

from dataclasses import replace
from typing import NamedTuple

from stemcore.data.values import ColumnValues
from stemcore.infer.question import Question, Sampling, covariate_name
from stemcore.infer.result import Result
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey
from stemcore.read.columns_csv import value_names, values_table
from stemcore.read.table import Table
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits
from stemcore.workflow.relation import Asking, parse_own_values

_MOST_KEPT = 12


class Key(NamedTuple):
    """All that an answer depends on."""

    survey: Survey
    map_settings: MapSettings
    asking: Asking
    variant: str = ""  # of a reopened answer that is outdated, which a new one does not replace


class Questions:
    def __init__(self) -> None:
        self.question: Question | None = None  # None is the paper's
        self.is_free = False  # its pair is chosen freely, though it may be a common one
        self.sampling = Sampling()
        self.forget()

    def forget(self) -> None:
        """Forget all that belongs to one image."""
        self._answers: dict[Key, Result] = {}
        self._values: dict[tuple[str, ...], ColumnValues] = {}
        self._asked: set[Question] = set()
        self._earlier = 0  # further questions, asked before the analysis was saved
        self.table_name = ""
        self.table_headings: tuple[str, ...] = ()
        self.table: Table | None = None  # a reopened answer has only its values
        self.refusal = ""  # of the question that was chosen last, so that the one before it is not the user's any more
        if self.question and self.question.own_names:
            self.question = None

    def take_table(self, content: bytes, name: str, limits: Limits) -> None:
        table = values_table(content, name, limits)
        headings = value_names(table)
        if not headings:
            raise InputError(f"{name} has no heading besides x and y; add the values beside their positions.")
        self.table_headings = tuple(map(covariate_name, headings))
        self.table_name = name
        self.table = table
        self._values = {}
        if self.question and not set(self.question.own_names) <= set(self.table_headings):
            # The same response, against the new table's first values.
            self.choose(replace(self.question, covariate=self.table_headings[0], hold=None))

    def choose(self, question: Question | None) -> None:
        if question and question.own_names and question.own_names not in self._values:
            if self.table:
                self._values[question.own_names] = parse_own_values(self.table, question)
            else:
                # Only the values of the last answer that was reopened are offered.
                offered = (values for values in self._values.values() if values.names == self.table_headings)
                self._values[question.own_names] = next(offered)
        self.question = question
        self.refusal = ""

    def hold(self, relation: Result) -> None:
        """Keep an answer that was reopened, and choose its question."""
        assert relation.maps is not None
        self.question = relation.question
        self.sampling = Sampling.of(relation.settings)
        if values := relation.values:
            self.table_name = values.file
            self.table_headings = values.names
            self._values[relation.question.own_names] = values
        self.keep(self.key_for(relation.maps)._replace(variant=relation.settings.variant), relation)
        self._earlier = max(relation.asked - len(self._asked), 0)

    def key_for(self, maps: CrystalMaps) -> Key:
        """Give the key of the chosen question, as asked of these maps."""
        assert self.question is not None
        asking = Asking(self.question, self.sampling, self._values.get(self.question.own_names))
        return Key(maps.survey, maps.settings.for_relations(), asking)

    def answers_for(self, maps: CrystalMaps | None) -> list[Result]:
        return [answer for key, answer in self._answers.items() if maps and key.survey is maps.survey]

    def answer_for(self, maps: CrystalMaps | None) -> Result | None:
        """Give these maps' answer to the chosen question, with the present names, units and count of questions."""
        if maps is None or self.question is None or self.refusal:
            return None
        wanted = self.key_for(maps)
        keys = [key for key in self._answers if key._replace(variant="") == wanted]
        if not keys:
            return None
        key = wanted if wanted in keys else keys[0]
        answer = self._answers[key]
        asked = self._earlier + len(self._asked)
        shown = answer.maps
        assert shown is not None
        if (answer.asked, shown.image, shown.settings, shown.recipe) != (asked, maps.image, maps.settings, maps.recipe):
            self._answers[key] = replace(answer, maps=maps, asked=asked)
        return self._answers[key]

    def keep(self, key: Key, relation: Result) -> None:
        self._asked.add(relation.question)
        # An answer holds its measurement, so those of other columns go.
        kept = [(other, answer) for other, answer in self._answers.items() if other.survey is key.survey]
        kept.append((key, relation))
        self._answers = dict(kept[-_MOST_KEPT:])
