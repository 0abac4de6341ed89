"""A measurement laid out on its lattice. Each quantity is worked out when it is first asked for."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stemcore.data.columns import SITE_NAMES, A, B, Columns, find_cells
from stemcore.data.stack import Stack
from stemcore.locate.geometry import cell_size
from stemcore.maps.averages import along_line
from stemcore.maps.bonds import Bonds, bonds_of
from stemcore.maps.c_axis import CAxis, c_axis_of_bulk, c_axis_of_film
from stemcore.maps.counting import Counts, count_atoms
from stemcore.maps.field import Field
from stemcore.maps.formulas import FORMULAS, Baseline, Stencil
from stemcore.maps.known_cell import KnownCell, known_cell, on_known_cell
from stemcore.maps.patterns.compare import SUBJECTS, Pattern, describe
from stemcore.maps.quantities import GROUPS, QUANTITIES, quantity_named
from stemcore.maps.settings import DEFECTS, Corners, MapSettings
from stemcore.maps.shapes import SiteShapes
from stemcore.maps.sublattice import Sublattice
from stemcore.measure.distortion.calibration import Calibration
from stemcore.measure.distortion.correction import Distortion, ScanEvidence, find_distortion
from stemcore.measure.distortion.profiles import Lattice
from stemcore.measure.measurement import Measurement
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.errors import InputError
from stemcore.runtime.memory import in_passing, remembered

_AT_ONCE = 600_000  # columns times cases
_SHIFTING = 2.0  # B's spacings vary this many times as much as A's, beyond their noise, where B is the one that shifts
_CELL_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
_SMALLEST_SD = 1e-12
_SELDOM_USED = ("flow", "neighbours")  # groups, of which a report shows one site at most


def sublattices(columns: Columns, count: int | None = None) -> tuple[Sublattice, ...]:
    """Of the first `count` measured columns, or of all."""
    rows = columns.measured_rows[:count]
    sites = range(columns.site[rows].max() + 1)
    return remembered(
        columns, ("sites", len(rows)), lambda: tuple(Sublattice.of(columns, rows, site) for site in sites)
    )


def _in_one_grain(own: Sublattice, chosen: Flags) -> Flags:
    """Those of the chosen columns that are in the grain which has most of them."""
    return np.asarray(chosen & (own.grain == np.bincount(own.grain[chosen], minlength=1).argmax()))


def _span_a_lattice(cells: Ints) -> bool:
    return len(cells) >= 4 and np.linalg.matrix_rank(cells - cells[0]) == 2


def require_on_crystal(columns: Columns, settings: MapSettings) -> None:
    """Every region and line must hold enough columns of every site, and the corners' site must exist."""
    names = SITE_NAMES[: len(sublattices(columns))]
    if settings.corners and settings.corners not in names:
        raise InputError(f"There is no site {settings.corners} for the cell's corners; choose from {', '.join(names)}.")
    for site, own in enumerate(sublattices(columns)):
        if settings.reference:
            is_whole = own.is_surrounded | ~own.is_surrounded.any() | (site > B)
            cells = own.cells[_in_one_grain(own, own.inside(settings.reference) & is_whole)]
            if not _span_a_lattice(cells):
                raise InputError(
                    f"The reference region {','.join(map(str, settings.reference))} holds too few columns to give a "
                    "lattice; make it at least three cells across, within the crystal."
                )
        for region in settings.regions:
            if region != DEFECTS and not own.inside(region).any():
                raise InputError(
                    f"The region {','.join(map(str, region))} does not hold a whole cell; "
                    "choose a larger one, within the crystal."
                )
        if settings.line:
            along_line(own, settings.line)


@dataclass(frozen=True, eq=False)
class Survey:
    columns: Columns
    measurement: Measurement
    stack: Stack | None = None  # that the image was made from
    calibration: Calibration | None = None
    as_scanned: bool = False  # the scan's distortion is ignored, to compare two images that share it

    @property
    def sites(self) -> tuple[Sublattice, ...]:
        return sublattices(self.columns, len(self.measurement.site))

    def lattice(self) -> tuple[Sublattice, Lattice]:
        """The sound columns of the site that the lattice is drawn through."""
        found, own = self.measurement, self.sites[self.columns.anchor]
        own = own.only(found.is_unflagged[own.places])
        cases = np.concatenate([found.columns[None, own.places, :2], found.errors[:, own.places, :2]])
        return own, Lattice(own.cells, own.grain, cases.transpose(1, 2, 0), cell_size(own.vectors))

    def distortion(self, reference: Corners | None) -> Distortion:
        def find() -> Distortion:
            if self.as_scanned:
                return Distortion()
            own, lattice = self.lattice()
            evidence = ScanEvidence(own.inside(reference) if reference else None, self.calibration, self.stack)
            return find_distortion(lattice, self.measurement.columns[:, :2], evidence)

        return remembered(self, ("distortion", reference), find)

    def in_specimen(self, reference: Corners | None) -> Measurement:
        """The measurement with the scan's distortion taken out, or put into its errors."""
        found, changes = self.measurement, self.distortion(reference).changes
        if changes is None:
            return found

        def changed() -> Measurement:
            moves = np.pad(changes.transpose(2, 0, 1), ((0, 0), (0, 0), (0, 1)))
            return replace(found, columns=found.columns + moves[0], errors=found.errors + moves[1:].astype(np.float32))

        return remembered(self, ("specimen", reference), changed)

    def reference_vectors(self, reference: Corners | None) -> Floats:
        """Of the cell, in pixels and without any calibration."""
        places, weights = self._reference_lattice(reference)
        return np.asarray(weights @ self.in_specimen(reference).columns[places, :2])

    def _reference_lattice(self, reference: Corners | None) -> tuple[Ints, Floats]:
        site = self.cell_site
        found = self._unstrained(self._stencil(site, site), site, MapSettings(reference=reference)).lattice
        assert found is not None
        return found

    def known_cell(self, settings: MapSettings) -> KnownCell | None:
        if not isinstance(constants := settings.lattice_constant, tuple):
            return None
        key = "known", settings.reference, constants
        return remembered(self, key, lambda: known_cell(self.reference_vectors(settings.reference), constants))

    def calibrated(self, settings: MapSettings) -> Measurement:
        """As it is in the specimen, and on the known cell if there is one."""
        found, reference = self.in_specimen(settings.reference), settings.reference
        if (cell := self.known_cell(settings)) is None:
            return found
        return remembered(
            self, (reference, cell), lambda: on_known_cell(found, self._reference_lattice(reference), cell)
        )

    def field(self, name: str, site: int, settings: MapSettings) -> Field:
        group = quantity_named(name).group
        if name == "count" and isinstance(counts := self.counts(site, settings), Counts):
            return remembered(
                self,
                ("counted", site, settings.thinnest),
                lambda: counts.field(len(self.measurement.errors), self.sites[site].points),
            )
        if name == "count" or not self.could_have(name, site):
            nothing = np.broadcast_to(
                np.float32(np.nan), (1 + len(self.measurement.errors), len(self.sites[site].points))
            )
            return Field(nothing[0].astype(float), nothing[1:], nothing[0], self.sites[site].points)
        return remembered(self, self._key(group, site, settings), lambda: self._fields(group, site, settings))[name]

    def fields_in_passing(self, site: int, settings: MapSettings) -> AbstractContextManager[None]:
        """Those that are seldom used, and first asked for meanwhile, are not kept. In a large frame each takes 6 MB."""
        return in_passing(self, [self._key(group, site, settings) for group in _SELDOM_USED])

    def exact(self, columns: Floats, name: str, site: int, settings: MapSettings) -> Floats:
        """The quantity for other values of the same columns, such as the true ones."""
        group = quantity_named(name).group
        if group not in FORMULAS or not self.could_have(name, site):
            return np.full(len(self.sites[site].points), np.nan)
        baseline = self._baseline(group, site, settings)
        return FORMULAS[group](self._with_intensity(columns[None], np.nan), self.sites[site], baseline)[name][0]

    def could_have(self, name: str, site: int) -> bool:
        """Whether the crystal's sites allow the quantity; this works nothing out."""
        group = QUANTITIES[name].group
        if group == "bonds":
            return name in self._bonds(site).names
        if group == "shape":
            return bool(np.isfinite(self.measurement.own_shapes).any())
        if group in ("displacement", "flow", "neighbours"):
            return len(self.sites) > 1
        return name != "ratio" or self.sites[site].is_pseudocubic

    def _bonds(self, site: int) -> Bonds:
        return remembered(
            self, ("bonds", site), lambda: bonds_of(self.columns, self.sites, site, self.measurement.columns)
        )

    def counts(self, site: int, settings: MapSettings) -> Counts | str:
        """Or why there are none."""
        if not settings.count:
            return "that was not asked for"
        intensities, thinnest = self.field("intensity", site, settings), settings.thinnest
        return remembered(self, ("counts", site, thinnest), lambda: count_atoms(intensities, thinnest))

    def shapes(self, site: int) -> SiteShapes:
        own = self.sites[site]
        plain = self.columns.fits[self.columns.measured_rows[own.places]]
        return remembered(self, ("shapes", site), lambda: SiteShapes.of(self.measurement, own, site, plain))

    @cached_property
    def cell_site(self) -> int:
        """The site whose lattice is the cell's: B, unless it is B that shifts within the cell."""
        if self.columns.anchor == A:
            return A
        real, noise = np.zeros(2), np.zeros(2)
        found = self.measurement
        cases = np.where(found.is_unflagged[:, None], found.columns, np.nan) + np.pad(
            found.errors[:8], ((1, 0), (0, 0), (0, 0))
        )
        for site in (A, B):
            spacings = FORMULAS["spacing"](cases, self.sites[site], Baseline())
            for values in (spacings["spacing_1"], spacings["spacing_2"]):
                if (known := np.isfinite(values[0])).any():
                    noise[site] += np.var(values[1:, known] - values[0, known])
                    real[site] += np.var(values[0, known])
        real = np.maximum(real - noise, 0)
        return A if real[B] > max(_SHIFTING * real[A], noise[B]) else B

    def pattern(self, subject: str, site: int, settings: MapSettings) -> Pattern | None:
        fields = [self.field(name, site, settings) for name in SUBJECTS[subject]]

        def chosen() -> Pattern | None:
            sound, interfaces = [field.unflagged for field in fields], self.distortion(None).interfaces
            return describe(subject, site, self.sites[site], sound, interfaces)

        return remembered(fields[0], "description", chosen)

    def corner_site(self, settings: MapSettings) -> int:
        """Return the site whose columns are the cell's corners in strain, rotation and c/a."""
        return self.cell_site if settings.corners is None else SITE_NAMES.index(settings.corners)

    def c_axis(self, settings: MapSettings) -> CAxis:
        """Return the direction of c. Of the settings only a known cell bears on it, by taking a drift out."""
        calibration = MapSettings()
        if settings.lattice_constant:
            calibration = MapSettings(reference=settings.reference, lattice_constant=settings.lattice_constant)
        return remembered(self, ("c axis", calibration), lambda: self._find_c_axis(calibration))

    def _find_c_axis(self, settings: MapSettings) -> CAxis:
        pattern = self.pattern("spacing", self.cell_site, MapSettings())
        if pattern and pattern.layers and pattern.kind == "layer":
            return c_axis_of_film(self.columns.lattice_vectors_px, pattern.layers.direction.normal)
        spacings = [self.field(f"spacing_{vector}", self.cell_site, settings).unflagged for vector in (1, 2)]
        displacements = [self.field(f"displacement_{vector}", A, settings).unflagged for vector in (1, 2)]
        return c_axis_of_bulk(spacings, displacements)

    def _stencil(self, site: int, corner_site: int) -> Stencil:
        """Return the four corners round each column; or for the corners' own site, its nearest columns."""
        own, frame = self.sites[site], self.sites[corner_site]
        if frame is own:
            return Stencil(np.append(own.places, -1)[own.nearest], own.nearest_steps)
        corner = np.floor(self.columns.fractions[site] - self.columns.fractions[corner_site]).astype(int)
        rows = find_cells(frame.cells, own.cells[:, None] + corner + _CELL_CORNERS)
        is_torn = (site <= B) & ~own.is_surrounded & (len(self.columns.neighbour_steps) == len(_CELL_CORNERS))
        return Stencil(np.where(is_torn[:, None], -1, np.append(frame.places, -1)[rows]), _CELL_CORNERS)

    @staticmethod
    def _key(group: str, site: int, settings: MapSettings) -> tuple[object, ...]:
        """With the settings that change this group's quantities."""
        own = GROUPS[group]
        chosen = tuple(getattr(settings, name) for name in own.settings)
        return group, site, (settings.reference, settings.lattice_constant, chosen) if own.is_geometric else ()

    def _baseline(self, group: str, site: int, settings: MapSettings) -> Baseline:
        if group == "cell":
            baseline = self._unstrained(self._stencil(site, self.corner_site(settings)), site, settings)
            return baseline._replace(c_vector=self.c_axis(settings).vector)
        own, is_unflagged = self.sites[site], self.measurement.is_unflagged
        if group == "bonds":
            return Baseline(bonds=self._bonds(site))
        baseline = Baseline(has_ideal_place=own.is_centred if site > B else self.has_ideal_places)
        if group != "displacement" or settings.less == "nothing" or not own.is_surrounded.any():
            return baseline
        inside = own.is_surrounded & (
            own.inside(settings.reference) if settings.less == "reference" and settings.reference else True
        )
        sound = inside & is_unflagged[own.places] & is_unflagged[own.around].all(axis=1)
        return baseline._replace(at_rest=sound if sound.any() else inside)

    @property
    def has_ideal_places(self) -> bool:
        """Symmetry fixes A's place only in a cage. Elsewhere its mean place is the crystal's geometry."""
        return self.columns.anchor == A or self.columns.has_cage

    def _unstrained(self, stencil: Stencil, site: int, settings: MapSettings) -> Baseline:
        """A reference's lattice is the mean of its columns' own, so their mean strain is zero however planes bow."""
        own, is_unflagged = self.sites[site], self.measurement.is_unflagged
        baseline = Baseline(crystal_axes=settings.axes == "crystal", stencil=stencil)
        if settings.reference:
            whole = own.inside(settings.reference) & stencil.is_whole
            sound = whole & is_unflagged[own.places] & is_unflagged[stencil.places].all(axis=1)
            if (inside := _in_one_grain(own, sound if sound.any() else whole)).any():
                weights = np.tile(stencil.weights, inside.sum()) / inside.sum()
                return baseline._replace(
                    lattice=(stencil.places[inside].ravel(), weights), grain=int(own.grain[inside][0])
                )
        own = self.sites[self.columns.anchor]
        inside = _in_one_grain(
            own, own.inside(settings.reference) if settings.reference else np.ones(len(own.cells), bool)
        )
        inside = sound if _span_a_lattice(own.cells[sound := inside & is_unflagged[own.places]]) else inside
        cells = own.cells[inside] - own.cells[inside].mean(axis=0)
        return baseline._replace(lattice=(own.places[inside], np.linalg.pinv(cells)), grain=int(own.grain[inside][0]))

    def _fields(self, group: str, site: int, settings: MapSettings) -> dict[str, Field]:
        if group == "shape":
            return self.shapes(site).fields()
        own, draws, baseline = self.sites[site], len(self.measurement.errors), self._baseline(group, site, settings)
        found = self.calibrated(settings if GROUPS[group].is_geometric else MapSettings())
        estimates: dict[str, Floats] = {}
        errors: dict[str, Floats] = {}
        variances: dict[str, Floats] = {}
        for first, values in self._cases(found, group):
            drawn = slice(max(1 - first, 0), max(1 + draws - first, 0))
            for name, cases in FORMULAS[group](values, own, baseline).items():
                if first == 0:
                    estimates[name], variances[name] = cases[0].copy(), np.zeros(cases.shape[1])
                    errors[name] = np.empty((draws, cases.shape[1]), np.float32, "F")
                rows = errors[name][max(first - 1, 0) :][: len(cases[drawn])]
                np.subtract(cases[drawn], estimates[name], out=rows)
                changes = cases[drawn.stop :] - estimates[name]
                variances[name] += np.einsum("cn,cn->n", changes, changes)
        # A value that a flagged column enters is one that is lost without that column.
        unflagged = self._with_intensity(np.where(found.is_unflagged[:, None], found.columns, np.nan)[None], 1.0)
        plain = self._baseline(group, site, MapSettings(corners=settings.corners))._replace(has_ideal_place=True)
        without = FORMULAS[group](unflagged, own, plain)
        fields = {}
        for name, values in estimates.items():
            scales = np.maximum(np.sqrt(variances[name]), _SMALLEST_SD).astype(np.float32)
            sound = np.isfinite(without[name][0]) & found.is_unflagged[own.places]
            fields[name] = Field(values, errors[name], scales, own.points, sound)
        return fields

    def _cases(self, found: Measurement, group: str) -> Iterator[tuple[int, Floats]]:
        """The estimates; those with each draw of the errors; and those with some columns moved by their own sd.
        They come in runs, each with the number of its first.

        The columns that move together are three cells apart, so no quantity feels two of them, and the squares of its
        changes add up to its variance under independent errors.
        """
        count, draws, felt = len(found.site), len(found.errors), GROUPS[group].feels
        cells = self.columns.cells[self.columns.measured_rows[:count]]
        classes = np.unique(9 * found.site.astype(int) + cells % 3 @ (3, 1), return_inverse=True)[1]
        total = 1 + draws + len(felt) * (classes.max() + 1)
        integrals = self._integrals() if group == "light" else None
        for some in np.array_split(np.arange(total), -(-total * count // _AT_ONCE)):
            # Cases lie next to each other in memory, so that picking columns moves long runs.
            values, is_drawn = np.empty((4, count, len(some))), (some > 0) & (some <= draws)
            values[:3] = found.columns.T[..., None]
            if len(drawn := np.flatnonzero(is_drawn)):
                values[:3, :, drawn[0] : drawn[-1] + 1] += found.errors[some[drawn[0]] - 1 : some[drawn[-1]]].T
            for place, axis in enumerate(felt):
                case = 1 + draws + len(felt) * classes + place - some[0]
                moved = np.flatnonzero((case >= 0) & (case < len(some)))
                values[axis, moved, case[moved]] += np.sqrt(found.own_variances[moved, axis])
            if integrals is not None:
                values[3] = values[2] * integrals[some * is_drawn].T
            yield int(some[0]), values.T

    def _integrals(self) -> Floats:
        """(1 + draws, n) each column's light over its height."""
        found = self.measurement.integrals()[:, self.measurement.site]
        for site, own in enumerate(self.sites):
            found[:, own.places] *= self.shapes(site).light()
        return found

    @staticmethod
    def _with_intensity(columns: Floats, integral: float) -> Floats:
        return np.dstack([columns, columns[..., 2] * integral])
