"""A question's variables at each column: as measured, with draws of their errors, and how each spreads over cells."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from stemcore.data.columns import SITE_NAMES, A, B, find_cells
from stemcore.data.values import ColumnValues
from stemcore.infer.question import DISTANCES, OFFSET, OWN, Question, related_by_construction, require_known
from stemcore.locate.geometry import cell_size
from stemcore.locate.mirrored import MixUp, mix_up, refuse_if_certain
from stemcore.maps.averages import perpendicular
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.quantities import COMPONENTS, LATTICE_GROUPS, QUANTITIES
from stemcore.maps.sublattice import Sublattice
from stemcore.maps.survey import Survey
from stemcore.measure.measurement import are_far_worse
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.errors import InputError
from stemcore.runtime.memory import remembered

FEWEST_VALUES = 20  # of the response; the paper's question has two for each column
REACH = 2  # cells: no quantity feels a column that is further away
_PATCH = np.stack(np.meshgrid(*[np.arange(-REACH, REACH + 1)] * 2, indexing="ij"), axis=-1)
UNCORRELATED = np.pad([[1.0]], 2 * REACH)
_ENTANGLED = 0.2  # the correlation of two quantities, where every column is moved at random
_POORLY_MEASURED = 1.6  # times the usual sd
_MATCHED = 0.3  # of the distance between neighbouring columns
_USERS_VALUE = 3  # in a nudge, after x, y and height
_CAGE_NOTE = "Spacings are those of each column's cage of neighbours, which its own displacement leaves alone."
_BOTH_SIDES_NOTE = (
    "Spacings are the mean of those before and after each column, which its own displacement leaves alone."
)
_ORDER_NOTE = (
    "Order is the size of the checkerboard among a column's neighbours, since its sign changes between antiphase "
    "regions. Rock-salt order cannot be seen along <100>, where every column holds both elements."
)


class Variable(NamedTuple):
    """A response or a covariate, at the columns that a question uses."""

    values: Floats
    errors: Floats  # (draws, n), all zero if it is exact
    correlations: Floats  # (4 REACH + 1)², at each lattice step, if every column varies on its own
    is_gradient: bool = False  # a strain can be smooth though the differences that make it have no slow waves
    is_brightness: bool = False  # so it follows the thickness
    is_contrast: bool = False  # between the brightness of neighbours, which thickness hardly changes

    @property
    def is_exact(self) -> bool:
        return not self.errors.any()


@dataclass(frozen=True, eq=False)
class Variables:
    """A question's variables, at the columns that have them all.

    The paper's question has two parts, x and y; any other has one.
    """

    parts: tuple[tuple[Variable, ...], ...]  # response, covariate, and perhaps the one that is held
    rows: Ints  # in the `Columns`
    cells: Ints
    points: Floats
    vectors: Floats
    notes: tuple[str, ...]
    mix_up: MixUp | None = None  # of the axes in the user's table

    @cached_property
    def pairs(self) -> Floats:
        """The values (n, 2 × parts): the covariates, then the responses."""
        covariates = [covariate.values for _, covariate, *_ in self.parts]
        responses = [response.values for response, *_ in self.parts]
        return np.column_stack(covariates + responses)


class _Cases:
    """Works out any variable as rows: its estimate, that with each draw of the errors, and that with each nudge.

    A nudge moves one value of one column in the middle of the crystal, to show which cells' variables feel it.
    """

    def __init__(self, maps: CrystalMaps, question: Question, table: ColumnValues | None) -> None:
        survey = maps.survey
        self.site = SITE_NAMES.index(question.site)
        if self.site >= len(survey.sites):
            raise InputError(
                f"There is no site {question.site}; choose from {', '.join(SITE_NAMES[: len(survey.sites)])}."
            )
        self._maps = maps
        self._question = question
        self._table = table
        self._points = survey.columns.positions[survey.columns.measured_rows[: len(survey.measurement.columns)]]
        self.own = survey.sites[self.site]
        self.draws = len(survey.measurement.errors)
        self.notes: list[str] = []
        self.mix_up = mix_up(table.points, self._points, maps.image.shape) if table else None
        middle, self._patch = _most_complete_patch(self.own, survey.measurement.is_unflagged)
        self._nudges = _nudges(survey, self.own, middle, survey.corner_site(maps.settings))

    def of(self, name: str) -> Floats:
        """Return a variable's cases, as (1 + draws + nudges, n)."""
        if name in DISTANCES:
            distances = self._line_distances() if name == "line_distance" else self._wall_distances()
            return np.tile(distances, (1 + self.draws + len(self._nudges), 1))
        if name not in QUANTITIES:
            return self._from_table(name)
        if name == "displacement":
            return np.asarray(np.hypot(*map(self.of, COMPONENTS)))
        if name == "order":
            self.notes.append(_ORDER_NOTE)
            return np.abs(self._mapped(name, self.site))
        if name == "ratio":
            return self._ratio()
        if QUANTITIES[name].group == "spacing" and {"displacement", *COMPONENTS}.intersection(self._question.names):
            return self._spacing_about(name)
        return self._mapped(name, self.site)

    def responses(self, cases: Floats) -> Floats:
        """Return how a variable changes with each nudge, as (nudges, cells of the patch round the middle one)."""
        changes = cases[1 + self.draws :] - cases[0]
        return np.nan_to_num(np.where(self._patch >= 0, changes[:, self._patch], 0))

    def _mapped(self, name: str, site: int) -> Floats:
        survey = self._maps.survey
        field = self._maps.field(name, site).unflagged.unshared

        def exact(columns: Floats) -> Floats:
            return survey.exact(columns, "height" if name == "intensity" else name, site, self._maps.settings)

        still = exact(survey.measurement.columns)
        nudged = [exact(survey.measurement.columns + nudge[:, :_USERS_VALUE]) for nudge in self._nudges]
        return np.vstack([field.values, field.values + field.errors, field.values + nudged - still])

    def _ratio(self) -> Floats:
        """Return the cases of c/a. A column is no corner of its own cell, so its displacement leaves that alone."""
        if not self.own.is_pseudocubic:
            raise InputError("Only a nearly square cell has a c/a, and this is not one; use a spacing or a strain.")
        survey = self._maps.survey
        self.notes.append(survey.c_axis(self._maps.settings).describe(survey.columns.square_vectors))
        return self._mapped("ratio", self.site)

    def _spacing_about(self, name: str) -> Floats:
        """Return the cases of a spacing without the column itself, which would enter its displacement too."""
        vector = ("spacing_1", "spacing_2").index(name)
        steps = np.eye(2, dtype=int)
        cage = self.own.around_cells[0]
        edge_starts = [np.flatnonzero(find_cells(cage, cage + step) >= 0) for step in steps]
        if self.site <= B and all(len(starts) for starts in edge_starts):
            self.notes.append(_CAGE_NOTE)
            other = B if self.site == A else A
            rows = find_cells(self._maps.survey.sites[other].cells, self.own.around_cells[:, edge_starts[vector]])
            return _mean_at(self._mapped(name, other), rows)
        self.notes.append(_BOTH_SIDES_NOTE)
        itself_and_before = self.own.beside(np.array([(0, 0), -steps[vector]]))
        return _mean_at(self._mapped(name, self.site), itself_and_before)

    def _line_distances(self) -> Floats:
        line = self._maps.settings.line
        if line is None:
            raise InputError("There is no line to measure from; draw one on the Maps page (--line).")
        start, end = np.reshape(line, (2, 2)) * self.own.pixel_sides
        steps = self.own.square_points - start
        return np.asarray(np.abs(steps @ perpendicular(end - start)) / np.linalg.norm(end - start))

    def _wall_distances(self) -> Floats:
        segmentation = self._maps.segmentation()
        if segmentation is None or not segmentation.walls:
            raise InputError("No domain wall was found in this image; use the distance from a line of your own.")
        starts, ends = np.vstack([wall.segments for wall in segmentation.walls]).swapaxes(0, 1) * self.own.pixel_sides
        distances, _ = KDTree(np.linspace(starts, ends, 9).reshape(-1, 2)).query(self.own.square_points)
        return np.asarray(distances)

    def _from_table(self, name: str) -> Floats:
        table = self._table
        assert table is not None
        heading = table.names.index(name)
        known = np.isfinite(table.values[:, heading])
        reach = _MATCHED * cell_size(self.own.vectors) / np.sqrt(len(self._maps.survey.sites))
        _, rows = KDTree(table.points[known]).query(self._points, distance_upper_bound=reach)
        values = np.append(table.values[known, heading], np.nan)[rows]
        sds = np.append(table.sds[known, heading], 0)[rows]
        errors = sds * np.random.default_rng(heading).standard_normal((self.draws, len(sds)))
        cases = values + np.vstack([np.zeros(len(sds)), errors, self._nudges[..., _USERS_VALUE]])
        itself = cases[:, self.own.places]
        neighbours = _mean_at(cases, self.own.around)
        use_neighbours = _count_known(neighbours) > 2 * _count_known(itself)
        chosen = neighbours if use_neighbours else itself

        # By chance, a point lies this near a column about one time in four.
        points = table.points[known]
        is_on_crystal = ((points >= self._points.min(axis=0)) & (points <= self._points.max(axis=0))).all(axis=1)
        matched = _count_known(cases)
        if _count_known(chosen) < FEWEST_VALUES or matched < is_on_crystal.sum() / 2:
            refuse_if_certain(self.mix_up, table.file)
            raise InputError(
                f"Only {matched:,} of the {known.sum():,} values of {name} in {table.file} lie on a "
                "column; give x and y in this image's pixels, as maps.csv has them."
            )
        if table.reading:
            self.notes.append(table.reading)
        if name.startswith(OWN):
            self.notes.append(f"{name.removeprefix(OWN)} is that of {table.file}, and not the maps' quantity.")
        if use_neighbours:
            self.notes.append(f"{name} is given for the other site, so each column takes the mean of its neighbours'.")
        if not sds.any():
            self.notes.append(f"{name} has no {name}_sd, so it is taken as exact; any error in it shrinks the slope.")
        return chosen


def _most_complete_patch(own: Sublattice, is_unflagged: Flags) -> tuple[int, Ints]:
    """Return the row of the column round which fewest values are missing or flagged, and the rows of its patch."""
    patches = own.beside(_PATCH.reshape(-1, 2))
    is_usable = np.append(is_unflagged, False)  # a place of -1 is not
    merits = np.sum([np.ones(len(own.places)), is_usable[own.places], is_usable[own.around].all(axis=1)], axis=0)
    middle = int(np.argmax(np.append(merits, 0)[patches].sum(axis=1)))
    return middle, patches[middle]


def _nudges(survey: Survey, own: Sublattice, middle: int, corner_site: int) -> Floats:
    """Return changes (nudges, columns, 4) that each move one value of a column, a neighbour or a corner of its cell."""
    measurement = survey.measurement
    places = [place for place in (own.places[middle], own.around[middle, 0]) if place >= 0]
    if corner_site not in measurement.site[places]:
        corners = survey.sites[corner_site]
        _, nearest = KDTree(corners.points).query(own.points[middle])
        places.append(corners.places[nearest])
    values = _USERS_VALUE + 1
    nudges = np.zeros((len(places), values, len(measurement.columns), values))
    for nudge, place in zip(nudges, places, strict=True):
        nudge[:, place] = np.diag([*np.sqrt(measurement.own_variances[place]), 1])
    return nudges.reshape(-1, len(measurement.columns), values)


def _count_known(cases: Floats) -> int:
    return int(np.isfinite(cases[0]).sum())


def _mean_at(values: Floats, rows: Ints) -> Floats:
    return np.asarray(np.where((rows >= 0).all(axis=1), values[:, rows].mean(axis=2), np.nan))


def _well_measured(complete: Flags, errors: list[Floats]) -> Flags:
    """Leave out the columns whose errors are far larger than usual, unless too few would remain.

    The model takes the errors to be alike, so a few far larger ones would make it overcorrect all the rest.
    """
    if not complete.any():
        return complete
    kept = complete.copy()
    for draws in errors:
        kept[complete] &= ~are_far_worse(np.mean(draws[:, complete] ** 2, axis=0), _POORLY_MEASURED)
    return kept if kept.sum() >= FEWEST_VALUES else complete


def variables_once(maps: CrystalMaps, question: Question, values: ColumnValues | None) -> Variables:
    """Return `variables_of`, which is worked out only once for the same settings."""
    return remembered(maps.survey, (maps.settings, question, values), lambda: variables_of(maps, question, values))


def variables_of(maps: CrystalMaps, question: Question, table: ColumnValues | None = None) -> Variables:
    """Work out a question's variables, or refuse a question that these maps cannot answer."""
    require_known(question, table.names if table else ())
    cases = _Cases(maps, question, table)
    part_names = [question.names]
    if question.covariate == OFFSET:
        held = (question.hold,) if question.hold else ()
        part_names = [(f"displacement_{axis}", f"offset_{axis}", *held) for axis in "xy"]
    found = {name: cases.of(name) for names in part_names for name in names}
    drawn = {name: rows[: 1 + cases.draws] for name, rows in found.items()}

    complete = np.all([np.isfinite(rows).all(axis=0) for rows in drawn.values()], axis=0)
    kept = _well_measured(complete, [rows[1:] - rows[0] for rows in drawn.values()])
    if left_out := int(np.sum(complete & ~kept)):
        cases.notes.append(f"Columns with far larger errors than the rest are left out ({left_out:,}).")
    if kept.sum() * len(part_names) < FEWEST_VALUES:
        scarce = min(found, key=lambda name: _count_known(found[name]))
        raise InputError(
            f"Only {kept.sum()} {question.site} columns have all of these quantities, {scarce} being the scarcest, and "
            f"a slope needs {FEWEST_VALUES // len(part_names)}; choose a larger region, another site or other "
            "quantities."
        )
    for name, rows in found.items():
        if np.ptp(rows[0, kept]) == 0:
            raise InputError(f"{name} is the same at every column, so nothing can depend on it; choose another.")

    responses = {name: [cases.responses(rows)] for name, rows in found.items()}
    if "displacement" in responses:  # the response of a size would depend on the vectors' directions
        responses["displacement"] = [cases.responses(cases.of(name)) for name in COMPONENTS]
    for names in part_names:
        _refuse_entangled(question, names, responses)

    variables = {name: _variable(name, rows[:, kept], responses[name][0]) for name, rows in drawn.items()}
    own = cases.own
    return Variables(
        parts=tuple(tuple(variables[name] for name in names) for names in part_names),
        rows=maps.survey.columns.measured_rows[own.places[kept]],
        cells=own.cells[kept],
        points=own.points[kept],
        vectors=own.vectors,
        notes=tuple(dict.fromkeys(cases.notes)),
        mix_up=cases.mix_up,
    )


def _refuse_entangled(question: Question, names: tuple[str, ...], responses: dict[str, list[Floats]]) -> None:
    """Refuse two of the maps' quantities that would be correlated if every column were moved at random."""
    for first, second in itertools.combinations(names, 2):
        is_papers_pair = question.covariate == OFFSET and question.hold not in (first, second)
        if is_papers_pair or first not in QUANTITIES or second not in QUANTITIES:
            continue
        for one, other in itertools.product(responses[first], responses[second]):
            if abs(np.vdot(one, other)) > _ENTANGLED * np.linalg.norm(one) * np.linalg.norm(other):
                raise related_by_construction(first, second, "moving one column changes both")


def _variable(name: str, cases: Floats, responses: Floats) -> Variable:
    """Make a variable of its estimate and draws, and of its responses to the nudges."""
    group = QUANTITIES[name].group if name in QUANTITIES else ""
    patches = responses.reshape(-1, *_PATCH.shape[:2])
    covariances = np.sum([ndimage.correlate(np.pad(patch, REACH), patch, mode="constant") for patch in patches], axis=0)
    # A column moves with its cage, so as in the paper a displacement's own part is independent from cell to cell.
    if group == "displacement" or not covariances.any():
        covariances = UNCORRELATED
    return Variable(
        values=cases[0],
        errors=cases[1:] - cases[0],
        correlations=covariances / covariances.max(),
        is_gradient=group in (*LATTICE_GROUPS, "flow"),
        is_brightness=name in QUANTITIES and QUANTITIES[name].is_brightness,
        is_contrast=group == "neighbours" and name != "neighbour_height",
    )
