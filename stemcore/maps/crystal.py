"""The maps of one image, with all that they were made from."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import SITE_NAMES, A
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
from stemcore.maps.quantities import COMPONENTS, GROUPS, QUANTITIES, quantity_named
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

# Of a cell, and of the mean. The pixel grid beats against the lattice, and gives fainter modes than these.
_FAINTEST_MODE = {"length": 0.002, "counts": 0.01}
Course = int | Corners  # of a profile: lattice vector 1 or 2, or a line


@dataclass(frozen=True, eq=False)
class CrystalMaps:
    """What the finding, figures and files are made from. Users get it as `Maps`."""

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
        """From the known cell, if there is one."""
        cell = self.survey.known_cell(self.settings)
        return cell.pixel_size_nm if cell else self.image.pixel_size_nm

    def field(self, name: str, site: int) -> Field:
        """Unsmoothed, with its joint errors."""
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
        """What means are made of: without flagged columns, and with any excess scatter among its errors."""
        field = self.field(name, site)
        excess = remembered(field, "excess", lambda: self._excess(name, site))
        return replace(field.unflagged, errors=field.errors + excess.draws()) if excess else field.unflagged

    def _excess(self, name: str, site: int) -> Excess | None:
        """Where the scan is steady and the columns are alike in shape, scatter beyond the noise is the specimen's."""
        found, own, group = self.survey.measurement, self.survey.sites[site], QUANTITIES[name].group
        if not GROUPS[group].is_geometric:
            return None
        field = self.field(name, site).unflagged
        excess = excess_of(field, remembered(self, site, lambda: self._parts(site)), cell_size(own.vectors))
        is_doubtful = found.shapes_vary or self.distortion.is_plain
        return excess if excess and (is_doubtful or excess.variance < np.mean(field.sds[field.defined] ** 2)) else None

    def _parts(self, site: int, also: Pattern | None = None) -> Ints:
        """A number for each column's grain, domain and layer; `also` for the layers of that."""
        own = self.survey.sites[site]
        sides = [own.grain]
        sides += [np.sum(interfaces.beyond(own.points) > 0, axis=1) for interfaces in self.distortion.interfaces]
        if (labels := self._labels()) is not None and labels.max() > 0:
            known = labels >= 0
            sides.append(labels[known][KDTree(self.survey.sites[A].points[known]).query(own.points)[1]])
        patterns = filter(None, [self.pattern("spacing", self.survey.cell_site), also])
        sides += [pattern.layers.parts(own) for pattern in patterns if pattern.layers]
        return distinct_rows(np.column_stack(sides))[1]

    def estimates(self, name: str, site: int) -> Estimates:
        if name == "displacement":
            return self.vectors(site).sizes
        if quantity_named(name).group == "shape" and not self.settings.smooth and self.survey.could_have(name, site):
            return self.survey.shapes(site).pooled[name]
        field = self.field(name, site)
        if not field.defined.any():
            return Estimates(field.values, field.values)
        if self.settings.smooth and name != "count":
            return remembered(field, "smoothed", lambda: smoothed(field, self.survey.sites[site].cells))
        return Estimates(field.values, field.sds)

    def vectors(self, site: int) -> Vectors:
        """The displacements."""
        x, y = (self.field(name, site) for name in COMPONENTS)
        covariances = remembered(x, "covariances", lambda: covariances_of(x, y))
        shown = [self.estimates(name, site) for name in COMPONENTS]
        shrunk = np.column_stack([shown[0].sds / x.sds, shown[1].sds / y.sds])
        values = np.column_stack([part.values for part in shown])
        return Vectors(values, covariances * shrunk[:, :, None] * shrunk[:, None])

    def unstrained(self, name: str, site: int = A) -> float:
        """The quantity's value where nothing is strained: for a length or a ratio, its mean in the reference."""
        if quantity_named(name).group != "spacing" and name != "ratio":
            return 0.0
        field, reference = self.field(name, site).unflagged, self.settings.reference
        inside = field.defined & (self.inside(reference, site) if reference else True)
        values = field.values[inside if inside.any() else field.defined]
        return float(values.mean()) if len(values) else np.nan

    def inside(self, area: Area, site: int) -> Flags:
        own = self.survey.sites[site]
        if (area := checked_area(area)) == DEFECTS:
            return at_defects(site, own, self.point_defects())
        return own.inside(area)

    def pattern(self, subject: str, site: int) -> Pattern | None:
        """The description of a site's displacement, spacing or height that fits best."""
        found = self.survey.pattern(subject, site, self.settings)
        if subject != "displacement" or found is None or found.kind != "layer":
            return found
        heights = filter(None, (self.pattern("height", kind) for kind in range(len(self.survey.sites))))
        if any(own.layers for own in heights):
            return found
        field = self.field(COMPONENTS[0], site)
        return remembered(
            field, "as domains", lambda: as_domains(found, self.survey.sites[site], field.unflagged.defined)
        )

    def patterns(self) -> list[Pattern]:
        """B's displacement is only A's seen from the other side, and the cell has one spacing."""
        asked = [("displacement", A), ("spacing", self.survey.cell_site)]
        asked += [("height", site) for site in range(len(self.survey.sites))]
        return list(filter(None, (self.pattern(*one) for one in asked)))

    def point_defects(self) -> tuple[Defect, ...]:
        def found() -> tuple[Defect, ...]:
            defects, flags = vacancies(self.survey.columns), self.survey.measurement.flags
            for site, own in enumerate(self.survey.sites):
                usable = flags[own.places] & (Flag.EDGE | Flag.SATURATED) == 0
                if (pattern := self.pattern("height", site)) and pattern.layers:
                    usable &= ~pattern.layers.are_beside(own)
                defects += odd_columns(site, own, self.field("height", site), usable, self.image.shape)
            return tuple(defects)

        return remembered(self.survey, "defects", found)

    def dislocation_cores(self) -> tuple[Dislocation, ...]:
        return remembered(self.survey.columns, "dislocations", lambda: dislocations_of(self.survey.columns))

    def true_values(self, name: str, site: int) -> Floats | None:
        """None unless the simulation knows them."""
        if (
            self.truth is None
            or self.settings.lattice_constant
            or (QUANTITIES[name].unit.startswith("counts") and "psi_A" not in self.truth.parameters)
        ):
            return None
        true = self.truth.nearest(self.survey.measurement.columns[:, :2])
        values = self.survey.exact(true, name, site, self.settings)
        return values if np.isfinite(values).any() else None

    def segmentation(self) -> Domains | None:
        """The domains of A's displacement; None if the crystal has one site."""
        if (labels := self._labels()) is None:
            return None

        def describe() -> Domains:
            x, y = (self.averaged(name, A) for name in COMPONENTS)
            plain = np.dstack([self.field(name, A).errors for name in COMPONENTS])
            return described(self.survey.sites[A], labels, (x, y), plain)

        return remembered(self.field(COMPONENTS[0], A), "domains", describe)

    def _labels(self) -> Ints | None:
        if (found := self.pattern("displacement", A)) and found.labels is not None:
            return found.labels
        defined = self.field(COMPONENTS[0], A).unflagged.defined
        return defined - 1 if defined.any() else None

    @property
    def domain_count(self) -> int:
        found = self.segmentation()
        return len(found.domains) if found else 0

    @property
    def has_counts(self) -> bool:
        return any(self.has("count", site) for site in range(len(self.survey.sites)))

    def gridded(self, name: str, site: int) -> Gridded | None:
        """None if too few columns have the quantity."""
        field = self.field(name, site)
        return remembered(field, "gridded", lambda: Gridded.of(self.survey.sites[site], field))

    def periodic_modes(self, name: str, site: int) -> tuple[Mode, ...]:
        if (grid := self.gridded(name, site)) is None:
            return ()
        unit = QUANTITIES[name].unit
        scale = cell_size(grid.vectors) if unit == "length" else abs(grid.values.mean()) if "counts" in unit else 0
        smallest = scale * _FAINTEST_MODE["length" if unit == "length" else "counts"]

        def find() -> tuple[Mode, ...]:
            found = modes_of(self.survey.sites[site], grid, self._parts(site, self.pattern("height", A)), smallest)
            if name not in COMPONENTS:
                return found
            own = self.survey.sites[self.survey.cell_site]
            places = self.survey.measurement.columns[own.places, COMPONENTS.index(name)]
            return tuple(mode for mode in found if not is_the_scans(mode, own, places))

        return remembered(grid, "modes", find)

    def faint_mode(self, pattern: Pattern) -> tuple[str, Mode] | None:
        """The quantity and mode of a modulation that is too slight to be the description. A scan modulates spacings."""
        if pattern.subject == "spacing" or pattern.kind not in ("uniform", "gradient", "none"):
            return None
        found = [(name, mode) for name in SUBJECTS[pattern.subject] for mode in self.periodic_modes(name, pattern.site)]
        return max(found, key=lambda own: own[1].amplitude.value, default=None)

    def correlation_in_space(self, name: str, site: int) -> Correlation:
        if (grid := self.gridded(name, site)) is None:
            raise InputError(
                f"Too few {SITE_NAMES[site]} columns have a {name} for a correlation; use a larger region."
            )
        return remembered(grid, "correlation", lambda: correlation_of(grid))

    def offered(self) -> list[str]:
        """The quantities that this crystal has, by topic."""
        sites, groups = range(len(self.survey.sites)), list(GROUPS)
        names = [name for name in QUANTITIES if any(self.survey.could_have(name, site) for site in sites)]
        names = [name for name in names if name != "count" or self.has_counts]
        return sorted(names, key=lambda name: (name != "displacement", groups.index(QUANTITIES[name].group)))

    def has(self, name: str, site: int) -> bool:
        return bool(self.field(COMPONENTS[0] if name == "displacement" else name, site).defined.any())

    def slices(self, site: int, along: Course) -> Slices:
        own = self.survey.sites[site]
        if isinstance(along, Integral) and along in (1, 2):
            return planes(own, int(along) - 1, self.survey.sites[A])
        if isinstance(along, Real):
            raise InputError(f"There is no lattice vector {along}; give 1, 2, or a line as (x0, y0, x1, y1).")
        return along_line(own, checked_corners(along))

    @single_threaded_blas()
    def table(self) -> "pd.DataFrame":
        """A row for each column, with each quantity and its sd in pixels; then the lengths in pm, if that is known."""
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
        table |= self._lengths_in_pm(estimates)
        if self.settings.elements:
            table["element"] = self.settings.name_of(site)
        return pd.DataFrame(table)

    def _domain_numbers(self, site: int) -> Ints:
        """Return each column's domain, from 1; 0 for a column in none."""
        labels = self._labels()
        if labels is None or site != A:
            return np.zeros(len(self.survey.sites[site].cells), int)
        return labels + 1

    def _defect_kinds(self, site: int) -> list[str]:
        kinds = {defect.row: defect.kind for defect in self.point_defects() if defect.site == site}
        return [kinds.get(row, "") for row in range(len(self.survey.sites[site].cells))]

    def _lengths_in_pm(self, estimates: dict[str, Estimates]) -> dict[str, Floats]:
        if not self.pixel_size_nm:
            return {}
        pm_per_pixel = 1000 * self.pixel_size_nm
        lengths = {}
        for name, found in estimates.items():
            if QUANTITIES[name].unit == "length":
                lengths[f"{name}_pm"] = pm_per_pixel * found.values
                lengths[f"{name}_pm_sd"] = pm_per_pixel * found.sds
        return lengths

    def _all_estimates(self, site: int) -> dict[str, Estimates]:
        with self.survey.fields_in_passing(site, self.settings):
            return {name: self.estimates(name, site) for name in QUANTITIES}

    def _count_probabilities(self, site: int) -> Floats | float:
        counts = self.survey.counts(site, self.settings)
        return counts.probabilities.max(axis=1) if isinstance(counts, Counts) else np.nan

    def _own_values(self, site: int) -> dict[str, Any]:
        """Each column's flags, its place in the specimen, and its displacement by the locator's plain Gaussians."""
        found, at = self.survey.calibrated(self.settings), self.survey.sites[site].places
        values: dict[str, Any] = {
            "flags": list(map(flag_names, found.flags[at].tolist())),
            "chi_square": found.chi_square[at],
        }
        covariances = pooled_covariances(
            found.errors[:, at, :2], np.sqrt(found.own_variances[at, :2]), found.columns[at, :2]
        )
        for axis, name in enumerate(("specimen_x", "specimen_y")):
            values |= {name: found.columns[at, axis], f"{name}_sd": np.sqrt(covariances[:, axis, axis])}
        return values | {f"gaussian_{name}": self.plain_values(name, site) for name in COMPONENTS}

    def plain_values(self, name: str, site: int) -> Floats:
        """From the locator's fits: one Gaussian on a level background in each window, with no other correction."""
        columns = self.survey.columns
        fits = columns.fits[columns.measured_rows[: len(self.survey.measurement.site)], :3]
        return self.survey.exact(fits, name, site, self.settings)
