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
from stemcore.maps.domains import Domains, described, domain_labels
from stemcore.maps.excess import Excess, excess_of
from stemcore.maps.field import Estimates, Field, Vectors, covariances_of
from stemcore.maps.quantities import COMPONENTS, QUANTITIES, quantity_named
from stemcore.maps.settings import Corners, MapSettings, checked_corners
from stemcore.maps.smoothing import smoothed
from stemcore.maps.survey import Survey, require_on_crystal
from stemcore.measure.distortion.correction import Distortion
from stemcore.measure.flags import flag_names
from stemcore.measure.measurement import pooled_covariances
from stemcore.runtime.arrays import Floats, Ints, distinct_rows
from stemcore.runtime.errors import InputError
from stemcore.runtime.memory import remembered
from stemcore.runtime.threads import single_threaded_blas
from stemcore.version import __version__

if TYPE_CHECKING:
    import pandas as pd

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
        return replace(field.unflagged, errors=field.errors + excess.draws) if excess else field.unflagged

    def _excess(self, name: str, site: int) -> Excess | None:
        """Where the scan is steady and the columns are alike in shape, scatter beyond the noise is the specimen's."""
        found, own, group = self.survey.measurement, self.survey.sites[site], QUANTITIES[name].group
        if group in ("light", "neighbours") or found.is_from_an_earlier_version:
            return None
        field, sides = self.field(name, site).unflagged, [own.grain]
        sides += [np.sum(interfaces.beyond(own.points) > 0, axis=1) for interfaces in self.distortion.interfaces]
        if (labels := self._labels()) is not None:
            known = labels >= 0
            sides.append(labels[known][KDTree(self.survey.sites[A].points[known]).query(own.points)[1]])
        parts = distinct_rows(np.column_stack(sides))[1]
        with single_threaded_blas():
            excess = excess_of(field, parts, cell_size(own.vectors))
        is_doubtful = found.shapes_vary or self.distortion.is_plain
        return excess if excess and (is_doubtful or excess.variance < np.mean(field.sds[field.defined] ** 2)) else None

    def estimates(self, name: str, site: int) -> Estimates:
        if name == "displacement":
            return self.vectors(site).sizes
        field = self.field(name, site)
        if self.settings.smooth:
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

    def unstrained(self, name: str) -> float:
        """The quantity's value in the reference lattice."""
        if quantity_named(name).group != "spacing":
            return 0.0
        first, second = np.linalg.norm(self.survey.reference_vectors(self.settings), axis=1).tolist()
        return float({"spacing_1": first, "spacing_2": second, "ratio": second / first}[name])

    def true_values(self, name: str, site: int) -> Floats | None:
        """None unless the simulation knows them."""
        if self.truth is None or (QUANTITIES[name].unit.startswith("counts") and "psi_A" not in self.truth.parameters):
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
        x, y = (self.field(name, A) for name in COMPONENTS)
        return remembered(x, "labels", lambda: domain_labels(self.survey.sites[A], x.unflagged, y.unflagged))

    @property
    def domain_count(self) -> int:
        found = self.segmentation()
        return len(found.domains) if found else 0

    def has(self, name: str, site: int) -> bool:
        return bool(self.field(COMPONENTS[0] if name == "displacement" else name, site).defined.any())

    def slices(self, site: int, along: Course) -> Slices:
        own = self.survey.sites[site]
        if isinstance(along, Integral) and along in (1, 2):
            return planes(own, int(along) - 1)
        if isinstance(along, Real):
            raise InputError(f"There is no lattice vector {along}; give 1, 2, or a line as (x0, y0, x1, y1).")
        return along_line(own, checked_corners(along))

    def table(self) -> "pd.DataFrame":
        """A row for each column, with each quantity and its sd in pixels; then the lengths in pm, if that is known."""
        import pandas as pd

        tables, pm_a_pixel = [], 1000 * (self.image.pixel_size_nm or 0)
        for site, own in enumerate(self.survey.sites):
            labels = dict(zip(("x", "y", "cell_i", "cell_j"), (*own.points.T, *own.cells.T), strict=True))
            numbers: dict[str, Floats] = {}
            in_pm: dict[str, Floats] = {}
            for name, quantity in QUANTITIES.items():
                found = self.estimates(name, site)
                numbers |= {name: found.values, f"{name}_sd": found.sds}
                if pm_a_pixel and quantity.unit == "length":
                    in_pm |= {f"{name}_pm": pm_a_pixel * found.values, f"{name}_pm_sd": pm_a_pixel * found.sds}
            found_domains = self.segmentation() if site == A else None
            numbered = found_domains.labels + 1 if found_domains else np.zeros(len(own.cells), int)
            domain = pd.arrays.IntegerArray(numbered, numbered == 0)
            tables.append(
                pd.DataFrame(
                    {"site": SITE_NAMES[site], **labels, "grain": own.grain, **numbers, "domain": domain, **in_pm}
                    | self._own_values(site)
                )
            )
        return pd.concat(tables, ignore_index=True)

    def _own_values(self, site: int) -> dict[str, Any]:
        """Each column's flags, its place in the specimen, and its displacement by the locator's plain Gaussians."""
        found, at = self.survey.in_specimen(self.settings.reference), self.survey.sites[site].places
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
