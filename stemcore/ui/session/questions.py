"""A user's own questions: the one that is chosen, and the answers so far."""

from dataclasses import replace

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
Key = tuple[Survey, MapSettings, Asking]


class Questions:
    question: Question | None = None  # None is the paper's
    is_free = False  # its pair is chosen freely, though it may be a common one
    sampling = Sampling()
    refusal = ""  # of the question that was chosen last, so that the one before it is not the user's any more
    table_name, table_headings = "", tuple[str, ...]()
    table: Table | None = None  # a reopened answer has only its values

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """For a new image."""
        self._answers: dict[Key, Result] = {}
        self._values: dict[tuple[str, ...], ColumnValues] = {}
        self._asked: set[Question] = set()
        self._earlier = 0  # further questions, asked before the analysis was saved
        self.table_name, self.table_headings, self.table = "", (), None
        self.refusal = ""
        if self.question and self.question.own_names:
            self.question = None

    def take_table(self, content: bytes, name: str, limits: Limits) -> None:
        table = values_table(content, name, limits)
        if not (headings := value_names(table)):
            raise InputError(f"{name} has no heading besides x and y; add the values beside their positions.")
        self.table_headings = tuple(map(covariate_name, headings))
        self.table_name, self.table, self._values = name, table, {}
        if self.question and not set(self.question.own_names) <= set(self.table_headings):
            # The same response, against the new table's first values.
            self.choose(replace(self.question, covariate=self.table_headings[0], hold=None))

    def choose(self, question: Question | None) -> None:
        if question and (names := question.own_names) and names not in self._values:
            if self.table:
                self._values[names] = parse_own_values(self.table, question)
            else:
                self._values[names] = next(iter(self._values.values()))  # a reopened one holds all that is offered
        self.question, self.refusal = question, ""

    def hold(self, relation: Result) -> None:
        """One that was reopened."""
        self.question, self.sampling, self._earlier = relation.question, Sampling.of(relation.settings), 0
        assert relation.maps is not None
        if values := relation.values:
            self.table_name, self.table_headings, self._values = values.file, values.names, {values.names: values}
        self.keep((relation.maps.survey, relation.maps.settings.for_relations(), self._asking), relation)
        self._earlier = max(relation.asked - len(self._asked), 0)

    @property
    def _asking(self) -> Asking:
        assert self.question is not None
        return Asking(self.question, self.sampling, self._values.get(self.question.own_names))

    def key_for(self, maps: CrystalMaps) -> Key:
        return maps.survey, maps.settings.for_relations(), self._asking

    def answers_for(self, maps: CrystalMaps | None) -> list[Result]:
        return [found for key, found in self._answers.items() if maps and key[0] is maps.survey]

    def answer_for(self, maps: CrystalMaps | None) -> Result | None:
        """Of exactly these maps and the chosen question. Names, units and the count of questions are today's."""
        if (
            maps is None
            or self.question is None
            or self.refusal
            or (found := self._answers.get(key := self.key_for(maps))) is None
        ):
            return None
        asked, shown = self._earlier + len(self._asked), found.maps
        assert shown is not None
        if (found.asked, shown.image, shown.settings, shown.recipe) != (asked, maps.image, maps.settings, maps.recipe):
            self._answers[key] = replace(found, maps=maps, asked=asked)
        return self._answers[key]

    def keep(self, key: Key, relation: Result) -> None:
        self._asked.add(relation.question)
        # An answer holds its measurement, so those of other columns go.
        kept = [(other, found) for other, found in self._answers.items() if other[0] is key[0]]
        self._answers = dict([*kept[1 - _MOST_KEPT :], (key, relation)])
