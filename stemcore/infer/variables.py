"""A question's variables at each column: as measured, with draws of their errors, and how each spreads over cells."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from stemcore.data.columns import SITE_NAMES, A, B, find_cells
from stemcore.data.values import ColumnValues
from stemcore.infer.question import DISTANCES, OFFSET, OWN, Question, related_by_construction, require_known
from stemcore.locate.geometry import cell_size
from stemcore.locate.mirrored import MixUp, mix_up, refuse_if_certain
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.quantities import COMPONENTS, LATTICE_GROUPS, QUANTITIES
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
_ORDER_NOTE = (
    "Order is the size of the checkerboard among a column's neighbours, since its sign changes between antiphase "
    "regions. Rock-salt order cannot be seen along <100>, where every column holds both elements."
)


class Variable(NamedTuple):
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
    """Of the columns that have them all. The paper's question has two parts, x and y; any other has one."""

    parts: tuple[tuple[Variable, ...], ...]  # response, covariate, and perhaps the one that is held
    rows: Ints  # in the `Columns`
    cells: Ints
    points: Floats
    vectors: Floats
    notes: tuple[str, ...]
    mix_up: MixUp | None = None  # of the axes in the user's table

    @cached_property
    def pairs(self) -> Floats:
        """(n, 2 × parts): the covariates, then the responses."""
        return np.column_stack([part[place].values for place in (1, 0) for part in self.parts])


class _Cases:
    """Any variable, as rows: its estimate, that with each draw of the errors, and that with one column nudged."""

    def __init__(self, maps: CrystalMaps, question: Question, table: ColumnValues | None) -> None:
        self._maps, self._question, self._table = maps, question, table
        self.site, self._survey, self.notes = SITE_NAMES.index(question.site), maps.survey, dict[str, None]()
        if self.site >= len(maps.survey.sites):
            raise InputError(
                f"There is no site {question.site}; choose from {', '.join(SITE_NAMES[: len(maps.survey.sites)])}."
            )
        self.own, found = maps.survey.sites[self.site], maps.survey.measurement
        self.draws = len(found.errors)
        self._points = maps.survey.columns.positions[maps.survey.columns.measured_rows[: len(found.columns)]]
        self.mix_up = mix_up(table.points, self._points, maps.image.shape) if table else None
        around = self.own.beside(_PATCH.reshape(-1, 2))
        # Each quantity's response to a nudge is read where no value is missing.
        is_unflagged = np.append(found.is_unflagged, False)
        wholeness = np.append(1 + is_unflagged[self.own.places] + 1 * is_unflagged[self.own.around].all(axis=1), 0)
        middle = int(np.argmax(wholeness[around].sum(axis=1)))
        self.patch = around[middle]
        nudged = [place for place in (self.own.places[middle], self.own.around[middle, 0]) if place >= 0]
        corner_site = maps.survey.corner_site(maps.settings)
        if corner_site not in found.site[nudged]:
            corners = maps.survey.sites[corner_site]
            nudged.append(corners.places[KDTree(corners.points).query(self.own.points[middle])[1]])
        nudges = np.zeros((len(nudged), 4, len(found.columns), 4))  # the fourth value is the user's own
        for nudge, place in zip(nudges, nudged, strict=True):
            nudge[:, place] = np.diag([*np.sqrt(found.own_variances[place]), 1])
        self._nudges = nudges.reshape(-1, len(found.columns), 4)

    def of(self, name: str) -> Floats:
        names = set(self._question.names)
        if name in DISTANCES:
            return np.tile(self._distances(name), (1 + self.draws + len(self._nudges), 1))
        if name not in QUANTITIES:
            return self._from_table(name)
        if name == "displacement":
            return np.asarray(np.hypot(*map(self.of, COMPONENTS)))
        if name == "order":
            self.notes[_ORDER_NOTE] = None
            return np.abs(self._mapped(name, self.site))
        if QUANTITIES[name].group == "spacing" and names & {"displacement", *COMPONENTS}:
            return self._spacing_about(("spacing_1", "spacing_2").index(name))
        if name == "ratio":
            if not self.own.is_pseudocubic:
                raise InputError("Only a nearly square cell has a c/a, and this is not one; use a spacing or a strain.")
            c_axis = self._survey.c_axis(self._maps.settings)
            self.notes[c_axis.describe(self._survey.columns.lattice_vectors_px)] = None
        return self._mapped(name, self.site)

    def _mapped(self, name: str, site: int) -> Floats:
        field, survey, settings = self._maps.field(name, site).unflagged, self._survey, self._maps.settings
        plain, columns = "height" if name == "intensity" else name, survey.measurement.columns
        still, *moved = (survey.exact(columns + nudge, plain, site, settings) for nudge in (0, *self._nudges[..., :3]))
        return np.vstack([field.values, field.values + field.errors, field.values + moved - still])

    def _spacing_about(self, vector: int) -> Floats:
        """Without the column itself: moving it would change both its displacement and its distance to the next."""
        name, step, own = f"spacing_{vector + 1}", np.eye(2, dtype=int)[vector], self.own
        cage = own.around_cells[0]
        starts = [np.flatnonzero(find_cells(cage, cage + edge) >= 0) for edge in np.eye(2, dtype=int)]
        if self.site <= B and all(map(len, starts)):
            self.notes[
                "Spacings are those of each column's cage of neighbours, which its own displacement leaves alone."
            ] = None
            other = B if self.site == A else A
            values, rows = (
                self._mapped(name, other),
                find_cells(self._survey.sites[other].cells, own.around_cells[:, starts[vector]]),
            )
        else:
            self.notes[
                "Spacings are the mean of those before and after each column, which its own displacement leaves alone."
            ] = None
            values, rows = self._mapped(name, self.site), own.beside(np.array([0 * step, -step]))
        return _mean_at(values, rows)

    def _distances(self, name: str) -> Floats:
        if name == "line_distance":
            if (line := self._maps.settings.line) is None or line[:2] == line[2:]:
                raise InputError("There is no line to measure from; draw one on the Maps page (--line).")
            (x, y), (dx, dy) = (self.own.points - line[:2]).T, np.subtract(line[2:], line[:2])
            return np.asarray(np.abs(x * dy - y * dx) / np.hypot(dx, dy))
        if not (found := self._maps.segmentation()) or not found.walls:
            raise InputError("No domain wall was found in this image; use the distance from a line of your own.")
        ends = np.vstack([wall.segments for wall in found.walls])
        return np.asarray(KDTree(np.linspace(ends[:, 0], ends[:, 1], 9).reshape(-1, 2)).query(self.own.points)[0])

    def _from_table(self, name: str) -> Floats:
        table, own, points = self._table, self.own, self._points
        assert table is not None
        values, sds = (part[:, table.names.index(name)] for part in (table.values, table.sds))
        known, reach = np.isfinite(values), _MATCHED * cell_size(own.vectors) / np.sqrt(len(self._survey.sites))
        rows = KDTree(table.points[known]).query(points, distance_upper_bound=reach)[1]
        values, sds = np.append(values[known], np.nan)[rows], np.append(sds[known], 0)[rows]
        errors = sds * np.random.default_rng(table.names.index(name)).standard_normal((self.draws, len(sds)))
        cases = values + np.vstack([0 * sds, errors, self._nudges[..., 3]])
        itself, neighbours = cases[:, own.places], _mean_at(cases, own.around)
        use_neighbours = np.isfinite(neighbours[0]).sum() > 2 * np.isfinite(itself[0]).sum()
        chosen = neighbours if use_neighbours else itself
        # By chance, a point lies this near a column about one time in four.
        inside = ((table.points[known] >= points.min(axis=0)) & (table.points[known] <= points.max(axis=0))).all(axis=1)
        if np.isfinite(chosen[0]).sum() < FEWEST_VALUES or np.isfinite(values).sum() < inside.sum() / 2:
            refuse_if_certain(self.mix_up, table.file)
            raise InputError(
                f"Only {np.isfinite(values).sum():,} of the {known.sum():,} values of {name} in {table.file} lie on a "
                "column; give x and y in this image's pixels, as maps.csv has them."
            )
        self.notes |= dict.fromkeys(filter(None, [table.reading]))
        if name.startswith(OWN):
            self.notes[f"{name.removeprefix(OWN)} is that of {table.file}, and not the maps' quantity."] = None
        if use_neighbours:
            self.notes[f"{name} is given for the other site, so each column takes the mean of its neighbours'."] = None
        if not sds.any():
            self.notes[f"{name} has no {name}_sd, so it is taken as exact; any error in it shrinks the slope."] = None
        return chosen


def _mean_at(values: Floats, rows: Ints) -> Floats:
    return np.asarray(np.where((rows >= 0).all(axis=1), values[:, rows].mean(axis=2), np.nan))


def _well_measured(kept: Flags, errors: list[Floats], notes: dict[str, None]) -> Flags:
    """The model takes the errors to be alike, so a few far larger ones would make it overcorrect all the rest."""
    better = kept.copy()
    for drawn in errors if kept.any() else ():
        better[kept] &= ~are_far_worse(np.mean(drawn[:, kept] ** 2, axis=0), _POORLY_MEASURED)
    if better.sum() < FEWEST_VALUES:
        return kept
    if count := int(np.sum(kept & ~better)):
        notes[f"Columns with far larger errors than the rest are left out ({count:,})."] = None
    return better


def variables_once(maps: CrystalMaps, question: Question, values: ColumnValues | None) -> Variables:
    return remembered(maps.survey, (maps.settings, question, values), lambda: variables_of(maps, question, values))


def variables_of(maps: CrystalMaps, question: Question, table: ColumnValues | None = None) -> Variables:
    require_known(question, table.names if table else ())
    cases = _Cases(maps, question, table)
    names = [question.names]
    if question.covariate == OFFSET:
        names = [(f"displacement_{axis}", f"offset_{axis}", *question.names[2:]) for axis in "xy"]
    found = {name: cases.of(name) for part in names for name in part}
    kept = np.all([np.isfinite(rows[: 1 + cases.draws]).all(axis=0) for rows in found.values()], axis=0)
    kept = _well_measured(kept, [rows[1 : 1 + cases.draws] - rows[0] for rows in found.values()], cases.notes)
    if kept.sum() * len(names) < FEWEST_VALUES:
        scarce = min(found, key=lambda name: np.isfinite(found[name][0]).sum())
        raise InputError(
            f"Only {kept.sum()} {question.site} columns have all of these quantities, {scarce} being the scarcest, and "
            f"a slope needs {FEWEST_VALUES // len(names)}; choose a larger region, another site or other quantities."
        )

    def felt(name: str) -> list[Floats]:
        """By the cells round the middle one, of a nudge to one column. A size's would depend on their directions."""
        each = map(cases.of, COMPONENTS) if name == "displacement" else [found[name]]
        return [
            np.nan_to_num((rows[1 + cases.draws :] - rows[0])[:, cases.patch] * (cases.patch >= 0)) for rows in each
        ]

    for name, rows in found.items():
        if np.ptp(rows[0, kept]) == 0:
            raise InputError(f"{name} is the same at every column, so nothing can depend on it; choose another.")
    for first, second in (pair for part in names for pair in itertools.combinations(part, 2)):
        is_papers = question.covariate == OFFSET and question.hold not in (first, second)
        if (
            {first, second} <= QUANTITIES.keys()
            and not is_papers
            and any(
                abs(np.vdot(one, other)) > _ENTANGLED * np.linalg.norm(one) * np.linalg.norm(other)
                for one, other in itertools.product(felt(first), felt(second))
            )
        ):
            raise related_by_construction(first, second, "moving one column changes both")

    def variable(name: str) -> Variable:
        rows, group = found[name][: 1 + cases.draws, kept], QUANTITIES[name].group if name in QUANTITIES else ""
        correlations: Any = sum(
            ndimage.correlate(np.pad(one, REACH), one, mode="constant")
            for one in felt(name)[0].reshape(-1, *_PATCH.shape[:2])
        )
        # A column moves with its cage, so as in the paper a displacement's own part is independent from cell to cell.
        if group == "displacement" or not correlations.any():
            correlations = UNCORRELATED
        return Variable(
            rows[0],
            rows[1:] - rows[0],
            correlations / correlations.max(),
            is_gradient=group in (*LATTICE_GROUPS, "flow"),
            is_brightness=group == "intensity" or name == "neighbour_height",
            is_contrast=group == "neighbours" and name != "neighbour_height",
        )

    parts, own = tuple(tuple(map(variable, part)) for part in names), cases.own
    used = maps.survey.columns.measured_rows[own.places[kept]]
    return Variables(parts, used, own.cells[kept], own.points[kept], own.vectors, tuple(cases.notes), cases.mix_up)
