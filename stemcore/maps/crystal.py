"""The maps of one image, with all that they were made from."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, SITE_NAMES, A
from stemcore.data.image import Image
from stemcore.data.recipe import Recipe
from stemcore.data.truth import Truth
from stemcore.locate.geometry import cell_size
from stemcore.maps.averages import Slices, along_line, planes
from stemcore.maps.correlation import Correlation, correlation_of
from stemcore.maps.counting import Counts
from stemcore.maps.defects import Defect, at_defects, odd_columns, vacancies
from stemcore.maps.dislocations import Dislocation, dislocations_of
from stemcore.maps.domains import Domains, described
from stemcore.maps.excess import Excess, excess_of
from stemcore.maps.field import Estimates, Field, Vectors, covariances_of
from stemcore.maps.modes import Mode, is_the_scans, modes_of
from stemcore.maps.patterns.compare import SUBJECTS, Pattern, as_domains
from stemcore.maps.quantities import COMPONENTS, GROUPS, POSITION, QUANTITIES, calibrated_unit, quantity_named
from stemcore.maps.settings import DEFECTS, Area, Corners, MapSettings, checked_area, checked_corners
from stemcore.maps.smoothing import smoothed
from stemcore.maps.spectrum import Gridded
from stemcore.maps.survey import Survey, require_on_crystal
from stemcore.measure.distortion.correction import Distortion
from stemcore.measure.flags import Flag, flag_names
from stemcore.measure.measurement import pooled_covariances
from stemcore.runtime.arrays import Flags, Floats, Ints, distinct_rows
from stemcore.runtime.errors import InputError
from stemcore.runtime.memory import remembered
from stemcore.runtime.threads import single_threaded_blas
from stemcore.version import __version__

if TYPE_CHECKING:
    import pandas as pd

# The pixel grid beats against the lattice, and gives fainter modes than these.
_FAINTEST_LENGTH_MODE = 0.002  # of a cell
_FAINTEST_COUNTS_MODE = 0.01  # of the mean
Course = int | Corners  # of a profile: lattice vector 1 or 2, or a line


@dataclass(frozen=True, eq=False)
class CrystalMaps:
    """What the finding, figures and files are made from. Users reach it through `Maps`."""

    image: Image
    survey: Survey
    settings: MapSettings
    truth: Truth | None = None  # of a simulated image
    recipe: Recipe | None = None  # where the command line or the dashboard made it
    version: str = __version__  # of the stemcore that measured it

    def __post_init__(self) -> None:
        require_on_crystal(self.survey.columns, self.settings)
        self.survey.known_cell(self.settings)  # or it is refused

    @property
    def pixel_size_nm(self) -> float | None:
        """The size of a pixel: from the known cell if there is one, and otherwise as the image states it."""
        cell = self.survey.known_cell(self.settings)
        return cell.pixel_size_nm if cell else self.image.pixel_size_nm

    def field(self, name: str, site: int) -> Field:
        """Return a quantity at a site's columns, unsmoothed and with its joint errors."""
        if name == "displacement":
            raise InputError(
                "Noise makes sizes too large on average, so they are not averaged; "
                "use displacement_x and displacement_y."
            )
        return self.survey.field(name, site, self.settings)

    @property
    def distortion(self) -> Distortion:
        return self.survey.distortion(self.settings.reference)

    def averaged(self, name: str, site: int) -> Field:
        """Return the field that means are made of: without flagged columns, and with excess scatter in its errors."""
        field = self.field(name, site)
        excess = remembered(field, "excess", lambda: self._excess(name, site))
        if excess is None:
            return field.unflagged
        return replace(field.unflagged, errors=field.errors + excess.draws())

    def _excess(self, name: str, site: int) -> Excess | None:
        """Return the scatter of a geometric quantity that its errors lack, unless that is the specimen's own."""
        if not GROUPS[QUANTITIES[name].group].is_geometric:
            return None
        field = self.field(name, site).unflagged
        parts = remembered(self, ("parts", site), lambda: self._parts(site))
        excess = excess_of(field, parts, cell_size(self.survey.sites[site].vectors))
        if excess is None or self.distortion.is_plain:
            return excess
        # Where the scan is steady, scatter beyond the noise is the specimen's.
        noise_variance = np.mean(field.sds[field.defined] ** 2)
        return excess if excess.variance < noise_variance else None

    def _parts(self, site: int, further_pattern: Pattern | None = None) -> Ints:
        """Number a site's columns so that those in the same grain, domain and layer have the same number."""
        own = self.survey.sites[site]
        divisions = [own.grain]
        for interfaces in self.distortion.interfaces:
            divisions.append(np.sum(interfaces.beyond(own.points) > 0, axis=1))
        labels = self._domain_labels()
        if labels is not None and labels.max() > 0:
            is_labelled = labels >= 0
            _, nearest = KDTree(self.survey.sites[A].points[is_labelled]).query(own.points)
            divisions.append(labels[is_labelled][nearest])
        for pattern in (self.pattern("spacing", self.survey.cell_site), further_pattern):
            if pattern and pattern.layers:
                divisions.append(pattern.layers.parts(own))
        _, parts = distinct_rows(np.column_stack(divisions))
        return parts

    def estimates(self, name: str, site: int) -> Estimates:
        """Return a quantity's values and sds as the maps show them, smoothed if the settings say so."""
        if name == "displacement":
            return self.vectors(site).sizes
        field = self.field(name, site)
        if not field.defined.any():
            return Estimates(field.values, field.values)
        if self.settings.smooth and name != "count":
            return remembered(field, "smoothed", lambda: smoothed(field, self.survey.sites[site].cells))
        return Estimates(field.values, field.sds)

    def vectors(self, site: int) -> Vectors:
        """Return a site's displacements as the maps show them."""
        x, y = (self.field(name, site) for name in COMPONENTS)
        shown_x, shown_y = (self.estimates(name, site) for name in COMPONENTS)
        covariances = remembered(x, "covariances", lambda: covariances_of(x, y))
        shrinkage = np.column_stack([shown_x.sds / x.sds, shown_y.sds / y.sds])  # by smoothing
        values = np.column_stack([shown_x.values, shown_y.values])
        return Vectors(values, covariances * shrinkage[:, :, None] * shrinkage[:, None])

    def unstrained(self, name: str, site: int = A) -> float:
        """Return the quantity's value where nothing is strained: for a spacing or c/a, its mean in the reference."""
        if quantity_named(name).group != "spacing" and name != "ratio":
            return 0.0
        field = self.field(name, site).unflagged
        if not field.defined.any():
            return np.nan
        if self.settings.reference:
            inside = field.defined & self.inside(self.settings.reference, site)
            if inside.any():
                return float(field.values[inside].mean())
        return float(field.values[field.defined].mean())

    def inside(self, area: Area, site: int) -> Flags:
        """Say which of a site's columns are in a rectangle, in a polygon, or at the point defects."""
        own = self.survey.sites[site]
        area = checked_area(area)
        if area == DEFECTS:
            return at_defects(site, own, self.point_defects())
        return own.inside(area)

    def pattern(self, subject: str, site: int) -> Pattern | None:
        """Return the description that fits a site's displacement, spacing or height best."""
        pattern = self.survey.pattern(subject, site, self.settings)
        if subject != "displacement" or pattern is None or pattern.kind != "layer" or self._has_layers_of_height():
            return pattern
        field = self.field(COMPONENTS[0], site)
        return remembered(
            field, "as domains", lambda: as_domains(pattern, self.survey.sites[site], field.unflagged.defined)
        )

    def _has_layers_of_height(self) -> bool:
        patterns = (self.pattern("height", site) for site in range(len(self.survey.sites)))
        return any(pattern and pattern.layers for pattern in patterns)

    def described_subjects(self) -> list[tuple[str, int]]:
        """List each (subject, site) that the finding describes.

        B's displacement is only A's seen from the other side, and the cell has one spacing.
        """
        heights = [("height", site) for site in range(len(self.survey.sites))]
        return [("displacement", A), ("spacing", self.survey.cell_site), *heights]

    def patterns(self) -> list[Pattern]:
        """List the descriptions that the finding is made of."""
        patterns = [self.pattern(subject, site) for subject, site in self.described_subjects()]
        return [pattern for pattern in patterns if pattern]

    def point_defects(self) -> tuple[Defect, ...]:
        return remembered(self.survey, "defects", self._find_point_defects)

    def _find_point_defects(self) -> tuple[Defect, ...]:
        defects = vacancies(self.survey.columns)
        for site, own in enumerate(self.survey.sites):
            usable = self.survey.measurement.flags[own.places] & (Flag.EDGE | Flag.SATURATED) == 0
            pattern = self.pattern("height", site)
            if pattern and pattern.layers:
                usable &= ~pattern.layers.are_beside(own)
            defects += odd_columns(site, own, self.field("height", site), usable, self.image.shape)
        return tuple(defects)

    def dislocation_cores(self) -> tuple[Dislocation, ...]:
        return remembered(self.survey.columns, "dislocations", lambda: dislocations_of(self.survey.columns))

    def true_values(self, name: str, site: int) -> Floats | None:
        """Return a quantity's true values if the image was simulated and they are known, or else None."""
        if self.truth is None or self.settings.lattice_constant:
            return None
        are_gaussians = "psi_A" in self.truth.parameters
        if QUANTITIES[name].is_brightness and not are_gaussians:
            return None
        true_columns = self.truth.nearest(self.survey.measurement.columns[:, POSITION])
        values = self.survey.exact(true_columns, name, site, self.settings)
        return values if np.isfinite(values).any() else None

    def segmentation(self) -> Domains | None:
        """Return the domains of A's displacement, or None if the crystal has one site."""
        labels = self._domain_labels()
        if labels is None:
            return None

        def describe() -> Domains:
            x, y = (self.averaged(name, A) for name in COMPONENTS)
            stated_errors = np.dstack([self.field(name, A).errors for name in COMPONENTS])
            return described(self.survey.sites[A], labels, (x, y), stated_errors)

        return remembered(self.field(COMPONENTS[0], A), "domains", describe)

    def _domain_labels(self) -> Ints | None:
        """Return each A column's domain from 0, or -1; or None if no column has a displacement."""
        pattern = self.pattern("displacement", A)
        if pattern and pattern.labels is not None:
            return pattern.labels
        defined = self.field(COMPONENTS[0], A).unflagged.defined
        return np.where(defined, 0, -1) if defined.any() else None

    @property
    def domain_count(self) -> int:
        segmentation = self.segmentation()
        return len(segmentation.domains) if segmentation else 0

    @property
    def has_counts(self) -> bool:
        return any(self.has("count", site) for site in range(len(self.survey.sites)))

    def gridded(self, name: str, site: int) -> Gridded | None:
        """Return a quantity on its lattice's grid, or None if too few columns have it."""
        field = self.field(name, site)
        return remembered(field, "gridded", lambda: Gridded.of(self.survey.sites[site], field))

    def periodic_modes(self, name: str, site: int) -> tuple[Mode, ...]:
        grid = self.gridded(name, site)
        if grid is None:
            return ()
        return remembered(grid, "modes", lambda: self._find_modes(name, site, grid))

    def _find_modes(self, name: str, site: int, grid: Gridded) -> tuple[Mode, ...]:
        parts = self._parts(site, self.pattern("height", A))
        modes = modes_of(self.survey.sites[site], grid, parts, _faintest_mode(name, grid))
        if name not in COMPONENTS:
            return modes
        corners = self.survey.sites[self.survey.cell_site]
        coordinates = self.survey.measurement.columns[corners.places, COMPONENTS.index(name)]
        return tuple(mode for mode in modes if not is_the_scans(mode, corners, coordinates))

    def faint_mode(self, pattern: Pattern) -> tuple[str, Mode] | None:
        """Return the quantity and mode of a modulation that is too slight to be the description, if there is one."""
        if pattern.subject == "spacing":  # which the scan modulates too
            return None
        if pattern.kind not in ("uniform", "gradient", "none"):
            return None
        modes = [(name, mode) for name in SUBJECTS[pattern.subject] for mode in self.periodic_modes(name, pattern.site)]
        return max(modes, key=lambda named: named[1].amplitude.value, default=None)

    def correlation_in_space(self, name: str, site: int) -> Correlation:
        grid = self.gridded(name, site)
        if grid is None:
            raise InputError(
                f"Too few {SITE_NAMES[site]} columns have a {name} for a correlation; use a larger region."
            )
        return remembered(grid, "correlation", lambda: correlation_of(grid))

    def offered(self) -> list[str]:
        """List the quantities that this crystal has, by topic and with the displacement first."""
        sites = range(len(self.survey.sites))
        names = [name for name in QUANTITIES if any(self.survey.could_have(name, site) for site in sites)]
        if not self.has_counts:
            names.remove("count")
        groups = list(GROUPS)
        return sorted(names, key=lambda name: (name != "displacement", groups.index(QUANTITIES[name].group)))

    def has(self, name: str, site: int) -> bool:
        """Say whether any column of the site has the quantity."""
        return bool(self.field(COMPONENTS[0] if name == "displacement" else name, site).defined.any())

    def slices(self, site: int, along: Course) -> Slices:
        """Group a site's columns into the planes that lattice vector 1 or 2 crosses, or into steps along a line."""
        own = self.survey.sites[site]
        if isinstance(along, Integral) and along in (1, 2):
            return planes(own, int(along) - 1, self.survey.sites[A])
        if isinstance(along, Real):
            raise InputError(f"There is no lattice vector {along}; give 1, 2, or a line as (x0, y0, x1, y1).")
        return along_line(own, checked_corners(along))

    @single_threaded_blas()
    def table(self) -> "pd.DataFrame":
        """Return a row for each column, with each quantity and its sd in pixels, and also in pm or Å² if possible."""
        import pandas as pd

        sites = range(len(self.survey.sites))
        # These come first, since a report on another thread begins with the defects and the domains.
        estimates = [self._all_estimates(site) for site in sites]
        return pd.concat([self._site_table(site, estimates[site]) for site in sites], ignore_index=True)

    def _site_table(self, site: int, estimates: dict[str, Estimates]) -> "pd.DataFrame":
        import pandas as pd

        own = self.survey.sites[site]
        table: dict[str, Any] = {
            "site": SITE_NAMES[site],
            "x": own.points[:, 0],
            "y": own.points[:, 1],
            "cell_i": own.cells[:, 0],
            "cell_j": own.cells[:, 1],
            "grain": own.grain,
        }
        for name, found in estimates.items():
            table[name] = found.values
            table[f"{name}_sd"] = found.sds
        table["count_probability"] = self._count_probabilities(site)
        domains = self._domain_numbers(site)
        table["domain"] = pd.arrays.IntegerArray(domains, mask=domains == 0)
        table["defect"] = self._defect_kinds(site)
        table |= self._own_values(site)
        table |= self._calibrated_values(estimates)
        if self.settings.elements:
            table["element"] = self.settings.name_of(site)
        return pd.DataFrame(table)

    def _domain_numbers(self, site: int) -> Ints:
        """Return each column's domain, from 1; 0 for a column in none."""
        labels = self._domain_labels()
        if labels is None or site != A:
            return np.zeros(len(self.survey.sites[site].cells), int)
        return labels + 1

    def _defect_kinds(self, site: int) -> list[str]:
        kinds = {defect.row: defect.kind for defect in self.point_defects() if defect.site == site}
        return [kinds.get(row, "") for row in range(len(self.survey.sites[site].cells))]

    def _calibrated_values(self, estimates: dict[str, Estimates]) -> dict[str, Floats]:
        values = {}
        for name, found in estimates.items():
            if unit := calibrated_unit(name, self.pixel_size_nm):
                values[f"{name}_{unit.suffix}"] = unit.scale * found.values
                values[f"{name}_{unit.suffix}_sd"] = unit.scale * found.sds
        return values

    def _all_estimates(self, site: int) -> dict[str, Estimates]:
        with self.survey.fields_in_passing(site, self.settings):
            return {name: self.estimates(name, site) for name in QUANTITIES}

    def _count_probabilities(self, site: int) -> Floats | float:
        counts = self.survey.counts(site, self.settings)
        return counts.probabilities.max(axis=1) if isinstance(counts, Counts) else np.nan

    def _own_values(self, site: int) -> dict[str, Any]:
        """Return each column's flags, its place in the specimen, and its displacement by the locator's plain fits."""
        measurement = self.survey.calibrated(self.settings)
        places = self.survey.sites[site].places
        sides = self.survey.columns.pixel_sides
        positions = measurement.columns[places, POSITION]
        scales = np.sqrt(measurement.own_variances[places, POSITION])
        covariances = pooled_covariances(measurement.errors[:, places, POSITION], scales, positions)
        values: dict[str, Any] = {
            "flags": [flag_names(flags) for flags in measurement.flags[places].tolist()],
            "chi_square": measurement.chi_square[places],
        }
        for axis, name in enumerate(("specimen_x", "specimen_y")):
            values[name] = positions[:, axis] / sides[axis]
            values[f"{name}_sd"] = np.sqrt(covariances[:, axis, axis]) / sides[axis]
        for name in COMPONENTS:
            values[f"gaussian_{name}"] = self.plain_values(name, site)
        return values

    def plain_values(self, name: str, site: int) -> Floats:
        """Return a quantity from the locator's fits: one Gaussian on a level background, with no other correction."""
        columns = self.survey.columns
        rows = columns.measured_rows[: len(self.survey.measurement.site)]
        return self.survey.exact(columns.fits[rows, : AMPLITUDE + 1], name, site, self.settings)


def _faintest_mode(name: str, grid: Gridded) -> float:
    """Return the least amplitude at which a quantity's mode is named."""
    unit = QUANTITIES[name].unit
    if unit == "length":
        return _FAINTEST_LENGTH_MODE * cell_size(grid.vectors)
    if QUANTITIES[name].is_brightness:
        return float(_FAINTEST_COUNTS_MODE * abs(grid.values.mean()))
    return 0.0
