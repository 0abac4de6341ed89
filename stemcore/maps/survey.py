"""A measurement laid out on its lattice. Each quantity is worked out when it is first asked for."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stemcore.data.columns import SITE_NAMES, A, B, Columns
from stemcore.data.image import Image
from stemcore.data.pixels import with_sides
from stemcore.locate.geometry import cell_size
from stemcore.maps.averages import along_line
from stemcore.maps.baselines import (
    cell_stencil,
    columns_at_rest,
    fitted_lattice,
    in_one_grain,
    mean_lattice,
    span_a_lattice,
)
from stemcore.maps.bonds import Bonds, bonds_of
from stemcore.maps.c_axis import CAxis, c_axis_of_bulk, c_axis_of_film
from stemcore.maps.counting import Counts, count_atoms
from stemcore.maps.field import Field
from stemcore.maps.formulas import FORMULAS, Baseline, ReferenceLattice, Stencil
from stemcore.maps.known_cell import KnownCell, known_cell, on_known_cell
from stemcore.maps.patterns.compare import SUBJECTS, Pattern, describe
from stemcore.maps.propagation import batches_of_cases, propagate, single_case, without_flagged
from stemcore.maps.quantities import GROUPS, POSITION, QUANTITIES, quantity_named
from stemcore.maps.settings import DEFECTS, Corners, MapSettings
from stemcore.maps.shapes import SiteShapes
from stemcore.maps.square_pixels import in_square_pixels
from stemcore.maps.sublattice import Sublattice
from stemcore.measure.distortion.calibration import Calibration
from stemcore.measure.distortion.correction import Distortion, ScanEvidence, find_distortion
from stemcore.measure.distortion.profiles import Lattice
from stemcore.measure.distortion.rows import Rows
from stemcore.measure.level import whole_integrals
from stemcore.measure.measurement import Measurement
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError
from stemcore.runtime.memory import in_passing, remembered

_SHIFTING = 2.0  # B's spacings vary this many times as much as A's, beyond their noise, where B is the one that shifts
_FEW_DRAWS = 8  # where only the noise's rough level matters
_SELDOM_USED = ("flow", "neighbours")  # groups, of which a report shows one site at most


def sublattices(columns: Columns, count: int | None = None) -> tuple[Sublattice, ...]:
    """Return each site's sublattice, of the first `count` measured columns or of all."""
    rows = columns.measured_rows[:count]
    sites = range(columns.site[rows].max() + 1)
    return remembered(
        columns, ("sites", len(rows)), lambda: tuple(Sublattice.of(columns, rows, site) for site in sites)
    )


def require_on_crystal(columns: Columns, settings: MapSettings) -> None:
    """Refuse a region or line that holds too few columns of some site, and corners on a site that is not there."""
    sites = sublattices(columns)
    names = SITE_NAMES[: len(sites)]
    if settings.corners and settings.corners not in names:
        raise InputError(f"There is no site {settings.corners} for the cell's corners; choose from {', '.join(names)}.")
    for site, own in enumerate(sites):
        if settings.reference:
            _require_a_lattice(own, site, settings.reference)
        for region in settings.regions:
            if region != DEFECTS and not own.inside(region).any():
                raise InputError(
                    f"The region {','.join(map(str, region))} does not hold a whole cell; "
                    "choose a larger one, within the crystal."
                )
        if settings.line:
            along_line(own, settings.line)


def _require_a_lattice(own: Sublattice, site: int, reference: Corners) -> None:
    chosen = own.inside(reference)
    if site <= B and own.is_surrounded.any():
        chosen = chosen & own.is_surrounded
    if not span_a_lattice(own.cells[in_one_grain(own, chosen)]):
        raise InputError(
            f"The reference region {','.join(map(str, reference))} holds too few columns to give a "
            "lattice; make it at least three cells across, within the crystal."
        )


@dataclass(frozen=True, eq=False)
class Survey:
    """The located columns and their measurement, from which any quantity can be worked out under any settings."""

    columns: Columns
    measurement: Measurement
    image: Image | None = None  # that was measured; without it, intensities are only what the shapes hold
    calibration: Calibration | None = None
    as_scanned: bool = False  # the scan's distortion is ignored, to compare two images that share it

    @property
    def sites(self) -> tuple[Sublattice, ...]:
        return sublattices(self.columns, len(self.measurement.site))

    @cached_property
    def squared(self) -> Measurement:
        """The measurement with its positions in square pixels. Every geometric quantity is made from these."""
        return in_square_pixels(self.measurement, self.columns.pixel_sides)

    def lattice(self) -> tuple[Sublattice, Lattice]:
        """Return the unflagged columns of the site that the lattice is drawn through, and their positions."""
        measurement = self.measurement
        anchor = self.sites[self.columns.anchor]
        own = anchor.only(measurement.is_unflagged[anchor.places])
        estimates = measurement.columns[None, own.places, POSITION]
        cases = np.concatenate([estimates, measurement.errors[:, own.places, POSITION]])
        return own, Lattice(own.cells, own.grain, cases.transpose(1, 2, 0), cell_size(own.vectors))

    def distortion(self, reference: Corners | None) -> Distortion:
        return remembered(self, ("distortion", reference), lambda: self._find_distortion(reference))

    def _find_distortion(self, reference: Corners | None) -> Distortion:
        if self.as_scanned:
            return Distortion()
        own, lattice = self.lattice()
        rows = Rows.of(self.measurement, self.image.shape) if self.image else None
        stack = self.image.stack if self.image else None
        evidence = ScanEvidence(own.inside(reference) if reference else None, self.calibration, stack, rows)
        return find_distortion(lattice, self.measurement.columns[:, POSITION], evidence)

    def in_specimen(self, reference: Corners | None) -> Measurement:
        """Return the measurement in square pixels, with the scan's distortion taken out or put into its errors."""
        changes = self.distortion(reference).changes
        if changes is None:
            return self.squared

        def changed() -> Measurement:
            measurement = self.squared
            moves = changes.transpose(2, 0, 1) * self.columns.pixel_sides
            moves = np.pad(moves, ((0, 0), (0, 0), (0, 1)))  # the heights stay as they are
            errors = measurement.errors + moves[1:].astype(np.float32)
            return replace(measurement, columns=measurement.columns + moves[0], errors=errors)

        return remembered(self, ("specimen", reference), changed)

    def reference_vectors(self, reference: Corners | None) -> Floats:
        """Return the reference's lattice vectors, in square pixels and without any calibration."""
        return self._reference_lattice(reference).vectors(self.in_specimen(reference).columns[:, POSITION])

    def _reference_lattice(self, reference: Corners | None) -> ReferenceLattice:
        stencil = cell_stencil(self.columns, self.sites, self.cell_site, self.cell_site)
        return self._unstrained_lattice(self.cell_site, stencil, reference)

    def _unstrained_lattice(self, site: int, stencil: Stencil, reference: Corners | None) -> ReferenceLattice:
        is_unflagged = self.measurement.is_unflagged
        lattice = mean_lattice(self.sites[site], stencil, reference, is_unflagged) if reference else None
        return lattice or fitted_lattice(self.sites[self.columns.anchor], reference, is_unflagged)

    def known_cell(self, settings: MapSettings) -> KnownCell | None:
        constants = settings.lattice_constant
        if not isinstance(constants, tuple):
            return None

        def find() -> KnownCell:
            cell = known_cell(self.reference_vectors(settings.reference), constants)
            return cell._replace(pixel_size_nm=with_sides(cell.pixel_size_nm, self.columns.pixel_sides))

        return remembered(self, ("known", settings.reference, constants), find)

    def calibrated(self, settings: MapSettings) -> Measurement:
        """Return the measurement as it is in the specimen, and on the known cell if there is one."""
        reference = settings.reference
        measurement = self.in_specimen(reference)
        cell = self.known_cell(settings)
        if cell is None:
            return measurement
        return remembered(
            self, (reference, cell), lambda: on_known_cell(measurement, self._reference_lattice(reference), cell)
        )

    def field(self, name: str, site: int, settings: MapSettings) -> Field:
        """Return a quantity at a site's columns. It is NaN throughout if the crystal has no such quantity."""
        group = quantity_named(name).group
        if name == "count":
            return self._count_field(site, settings)
        if not self.could_have(name, site):
            return self._empty_field(site)
        return remembered(self, _key(group, site, settings), lambda: self._fields(group, site, settings))[name]

    def _count_field(self, site: int, settings: MapSettings) -> Field:
        counts = self.counts(site, settings)
        if not isinstance(counts, Counts):
            return self._empty_field(site)
        key = ("counted", site, settings.thinnest)
        return remembered(self, key, lambda: counts.field(len(self.measurement.errors), self.sites[site].points))

    def _empty_field(self, site: int) -> Field:
        points = self.sites[site].points
        errors = np.broadcast_to(np.float32(np.nan), (len(self.measurement.errors), len(points)))
        return Field(np.full(len(points), np.nan), errors, errors[0], points)

    def fields_in_passing(self, site: int, settings: MapSettings) -> AbstractContextManager[None]:
        """Forget afterwards the seldom used fields that are first asked for here. In a large frame each takes 6 MB."""
        return in_passing(self, [_key(group, site, settings) for group in _SELDOM_USED])

    def exact(self, columns: Floats, name: str, site: int, settings: MapSettings) -> Floats:
        """Return the quantity for other values of the same columns in the image's pixels, such as the true ones."""
        group = quantity_named(name).group
        if group not in FORMULAS or not self.could_have(name, site):
            return np.full(len(self.sites[site].points), np.nan)
        baseline = self._baseline(group, site, settings)
        squared = columns * (*self.columns.pixel_sides, 1)
        return FORMULAS[group](single_case(squared, np.nan), self.sites[site], baseline)[name][0]

    def could_have(self, name: str, site: int) -> bool:
        """Say whether the crystal's sites and the measurement allow the quantity, without working it out."""
        group = QUANTITIES[name].group
        if group == "bonds":
            return name in self._bonds(site).names
        if group == "shape":
            return bool(np.isfinite(self.measurement.own_shapes).any())
        if group in ("displacement", "flow", "neighbours"):
            return len(self.sites) > 1
        if name == "ratio":
            return self.sites[site].is_pseudocubic
        return True

    def _bonds(self, site: int) -> Bonds:
        return remembered(self, ("bonds", site), lambda: bonds_of(self.columns, self.sites, site, self.squared.columns))

    def counts(self, site: int, settings: MapSettings) -> Counts | str:
        """Return the numbers of atoms in a site's columns, or a clause that says why there are none."""
        if not settings.count:
            return "that was not asked for"
        intensities = self.field("intensity", site, settings)
        key = ("counts", site, settings.thinnest)
        return remembered(self, key, lambda: count_atoms(intensities, settings.thinnest))

    def shapes(self, site: int) -> SiteShapes:
        own = self.sites[site]
        return remembered(self, ("shapes", site), lambda: SiteShapes.of(self.measurement, own, site))

    @cached_property
    def cell_site(self) -> int:
        """The site whose lattice is the cell's: B, unless it is B that shifts within the cell."""
        if self.columns.anchor == A:
            return A
        real_a, _ = self._spacing_variances(A)
        real_b, noise_b = self._spacing_variances(B)
        return A if real_b > max(_SHIFTING * real_a, noise_b) else B

    def _spacing_variances(self, site: int) -> tuple[float, float]:
        """Return the real variance of a site's two spacings, and that of their noise."""
        measurement = self.squared
        changes = np.pad(measurement.errors[:_FEW_DRAWS], ((1, 0), (0, 0), (0, 0)))
        cases = without_flagged(measurement.columns, measurement.is_unflagged) + changes
        total = 0.0
        noise = 0.0
        for spacings in FORMULAS["spacing"](cases, self.sites[site], Baseline()).values():
            known = spacings[:, np.isfinite(spacings[0])]
            if known.size:
                total += float(np.var(known[0]))
                noise += float(np.var(known[1:] - known[0]))
        return max(total - noise, 0), noise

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
            return c_axis_of_film(self.columns.square_vectors, pattern.layers.direction.normal)
        spacings = [self.field(f"spacing_{vector}", self.cell_site, settings).unflagged for vector in (1, 2)]
        displacements = [self.field(f"displacement_{vector}", A, settings).unflagged for vector in (1, 2)]
        return c_axis_of_bulk(spacings, displacements)

    def pattern(self, subject: str, site: int, settings: MapSettings) -> Pattern | None:
        """Return the description that fits a site's displacement, spacing or height best."""
        fields = [self.field(name, site, settings) for name in SUBJECTS[subject]]

        def choose() -> Pattern | None:
            unflagged = [field.unflagged for field in fields]
            return describe(subject, site, self.sites[site], unflagged, self.distortion(None).interfaces)

        return remembered(fields[0], "description", choose)

    @property
    def has_ideal_places(self) -> bool:
        """Whether symmetry fixes A's place, as in a cage. Elsewhere its mean place is the crystal's geometry."""
        return self.columns.anchor == A or self.columns.has_cage

    def _baseline(self, group: str, site: int, settings: MapSettings) -> Baseline:
        own = self.sites[site]
        if group == "cell":
            stencil = cell_stencil(self.columns, self.sites, site, self.corner_site(settings))
            return Baseline(
                lattice=self._unstrained_lattice(site, stencil, settings.reference),
                crystal_axes=settings.axes == "crystal",
                stencil=stencil,
                c_vector=self.c_axis(settings).vector,
            )
        if group == "bonds":
            return Baseline(bonds=self._bonds(site))
        at_rest = columns_at_rest(own, settings, self.measurement.is_unflagged) if group == "displacement" else None
        return Baseline(at_rest=at_rest, has_ideal_place=own.is_centred if site > B else self.has_ideal_places)

    def _fields(self, group: str, site: int, settings: MapSettings) -> dict[str, Field]:
        if group == "shape":
            return self.shapes(site).fields()
        own = self.sites[site]
        formula = FORMULAS[group]
        baseline = self._baseline(group, site, settings)
        measurement = self.calibrated(settings if GROUPS[group].is_geometric else MapSettings())
        cells = self.columns.cells[self.columns.measured_rows[: len(measurement.site)]]
        integrals = self._with_tails(self._integrals()) if group == "intensity" else None
        batches = batches_of_cases(measurement, cells, GROUPS[group].depends_on, integrals)
        quantities = propagate(lambda values: formula(values, own, baseline), batches, len(measurement.errors))

        # A value that a flagged column enters is one that is lost without that column. No mean may spread the loss.
        unflagged = single_case(without_flagged(measurement.columns, measurement.is_unflagged), 1.0)
        local = self._baseline(group, site, MapSettings(corners=settings.corners))._replace(has_ideal_place=True)
        surviving = formula(unflagged, own, local)
        fields = {}
        for name, (values, errors, scales) in quantities.items():
            is_unflagged = np.isfinite(surviving[name][0]) & measurement.is_unflagged[own.places]
            fields[name] = Field(values, errors, scales, own.points, is_unflagged, QUANTITIES[name].is_brightness)
        return fields

    def _with_tails(self, integrals: Floats) -> Floats:
        image = self.image
        if image is None:
            return integrals
        spacing = cell_size(self.columns.lattice_vectors_px) / np.sqrt(len(self.sites))
        return remembered(self, "tails", lambda: whole_integrals(image, self.measurement, integrals, spacing))

    def _integrals(self) -> Floats:
        """Return each column's integrated intensity over its height, as (1 + draws, n)."""
        integrals = self.measurement.integrals()[:, self.measurement.site]
        for site, own in enumerate(self.sites):
            integrals[:, own.places] *= self.shapes(site).intensity_factors()
        return integrals


def _key(group: str, site: int, settings: MapSettings) -> tuple[object, ...]:
    """Return the key under which a group's fields are kept, which holds just the settings that change them."""
    if not GROUPS[group].is_geometric:
        return group, site
    chosen = tuple(getattr(settings, name) for name in GROUPS[group].settings)
    return group, site, settings.reference, settings.lattice_constant, chosen
