"""Maps as users hold them, with their finding, means, figures and file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stemcore.checks.maps import map_checks
from stemcore.checks.records import Check, warning_texts
from stemcore.data.columns import SITE_NAMES, Columns
from stemcore.data.image import Image
from stemcore.infer.selection import measured_once
from stemcore.locate.ownership import require_on_peaks
from stemcore.maps.averages import Mean, difference_of, mean_of
from stemcore.maps.correlation import Correlation
from stemcore.maps.crystal import Course, CrystalMaps
from stemcore.maps.quantities import QUANTITIES
from stemcore.maps.settings import Area, MapSettings
from stemcore.maps.survey import Survey, require_on_crystal
from stemcore.maps.zones import projection_like
from stemcore.present.maps.finding import map_finding, statements
from stemcore.present.maps.graphs import profile_sheet, styled
from stemcore.present.maps.order import mode_records
from stemcore.present.maps.pictures import MapView, map_sheet
from stemcore.present.maps.printed import save_sheet
from stemcore.present.maps.screen import on_screen
from stemcore.present.maps.sheet import Sheet
from stemcore.present.maps.tables import defects_table, domain_records, profile_table
from stemcore.present.units import file_unit_of
from stemcore.read.cif import MOST_CIF_BYTES, parse_cell
from stemcore.runtime.arrays import Flags
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import require_file, write_files
from stemcore.runtime.limits import Limits
from stemcore.runtime.threads import thread_count
from stemcore.store.interchange import FORMATS
from stemcore.store.saved import analysis_bytes
from stemcore.workflow.calibration import calibrated, require_same_scan

if TYPE_CHECKING:
    import plotly.graph_objects as go
    from matplotlib.axes import Axes


class MeanWithUnit(Mean):
    """It unpacks to the five numbers of a `Mean`."""

    unit = ""

    def __repr__(self) -> str:
        return f"{Mean(*self)!r} {self.unit}".strip()


def settings_from_cif(maps: CrystalMaps, content: bytes, name: str, zone: tuple[int, ...] | None) -> MapSettings:
    vectors = maps.survey.reference_vectors(maps.settings.reference)
    found = projection_like(*parse_cell(content, name), vectors, maps.image.pixel_size_nm, zone)
    return replace(maps.settings, lattice_constant=found.constants, directions=found.directions)


@dataclass(frozen=True, eq=False, repr=False)
class Maps(CrystalMaps):
    """Every column's quantities with their errors. `map_crystal` and `load_analysis` give one.

    A `quantity` is a column of `table()`, a `site` is "A", "B" and so on, and a region is (x0, y0, x1, y1)
    or "defects". Lengths are in pixels.
    """

    @property
    def crystal(self) -> CrystalMaps:
        return self

    def finding(self) -> str:
        """What the maps show, in at most three sentences."""
        return map_finding(self)

    def checklist(self) -> tuple[Check, ...]:
        """The checks that have something to say, worst first: `code`, `severity`, `text` and `columns`."""
        return map_checks(self)

    def warnings(self) -> list[str]:
        """The sentences of the checks that are errors or warnings."""
        return warning_texts(self.checklist())

    def domains(self) -> pd.DataFrame:
        """A row for each domain of A's displacement, with its share of the area and its means."""
        return pd.DataFrame(domain_records(self) or {"domain": []}, dtype=float).astype({"domain": int})

    def defects(self) -> pd.DataFrame:
        """A row for each vacancy, and for each lone column that is far dimmer or brighter than its neighbours."""
        return defects_table(self)

    def mean(self, quantity: str, region: Area | None = None, *, site: str = "A", pm: bool = False) -> MeanWithUnit:
        """Over a region or the whole frame: its `value`, `sd`, 95% `low` and `high`, `columns`, and `unit`."""
        return self._in(mean_of(self.averaged(quantity, self._site(site)), self._inside(region, site)), quantity, pm)

    def difference(
        self, quantity: str, first: Area, second: Area, *, site: str = "A", pm: bool = False
    ) -> MeanWithUnit:
        """The mean in the second region less that in the first."""
        field = self.averaged(quantity, self._site(site))
        return self._in(difference_of(field, self._inside(first, site), self._inside(second, site)), quantity, pm)

    def _in(self, mean: Mean, quantity: str, pm: bool) -> MeanWithUnit:
        if pm and (QUANTITIES[quantity].unit != "length" or not self.pixel_size_nm):
            raise InputError(
                f"{quantity} cannot be in pm; that takes a length, and a pixel size or a lattice constant."
            )
        found = MeanWithUnit(*mean.scaled(1000 * (self.pixel_size_nm or 0) if pm else 1))
        found.unit = "pm" if pm else file_unit_of(quantity)
        return found

    def profile(self, quantity: str, along: Course, *, site: str = "A") -> pd.DataFrame:
        """The mean of each plane that lattice vector 1 or 2 crosses, or of each step along a line (x0, y0, x1, y1)."""
        return profile_table(self, quantity, self._site(site), along)

    def modes(self, quantity: str, *, site: str = "A") -> pd.DataFrame:
        """A row for each periodic mode: its period, wave vector, amplitude and phase, with their sds."""
        at = self._site(site)
        return pd.DataFrame(mode_records([(quantity, at, mode) for mode in self.periodic_modes(quantity, at)]))

    def correlation(self, quantity: str, *, site: str = "A") -> Correlation:
        """Its `length` with `low` and `high`; and at each of `distances`, the `measured` and `corrected` values."""
        return self.correlation_in_space(quantity, self._site(site))

    def figure(
        self,
        quantity: str = "displacement",
        *,
        site: str = "A",
        uncertainty: bool = False,
        arrows: bool | None = None,
        **look: Any,
    ) -> "go.Figure":
        """One map, for Plotly to show. With `arrows` false, displacements fill their cells.

        `look` may give the colours' `limits` in the key's units, an `arrow_scale`, a `title`, `over_image`, and
        `reverse` to turn the arrows round. With `along`, it is that `profile`, and `limits` are its axis's.
        """
        return on_screen(self._sheet(MapView(quantity, self._site(site), uncertainty, arrows), **look)).figure()

    def save_figure(
        self,
        path: "str | Path | Axes",
        quantity: str = "displacement",
        *,
        site: str = "A",
        uncertainty: bool = False,
        arrows: bool | None = None,
        **look: Any,
    ) -> None:
        """The same for print, as an SVG, PDF or PNG file; or into Matplotlib's axes."""
        save_sheet(self._sheet(MapView(quantity, self._site(site), uncertainty, arrows), **look), path)

    def _sheet(self, view: MapView, along: Course | None = None, **look: Any) -> Sheet:
        if unknown := look.keys() - set(MapView._fields):
            raise InputError(f"A figure has no {min(unknown)}; choose from {', '.join(MapView._fields[4:])} and along.")
        view = view._replace(**look)
        return (
            map_sheet(self, view)
            if along is None
            else styled(profile_sheet(self, view.quantity, view.site, along), view)
        )

    def export(self, path: str | Path) -> None:
        """The columns for Atomap (.hdf5) or ASE (.xyz), or the maps as a calibrated stack of layers (.tif)."""
        writers = {Path(name).suffix: write for name, write in FORMATS.values()}
        if (suffix := Path(path).suffix.lower()) not in writers:
            raise InputError(f"{Path(path).name} is not a kind that is exported; end it with {', '.join(writers)}.")
        write_files({Path(path): writers[suffix](self)})

    def calibrated_on(self, cif: str | Path, zone: tuple[int, int, int] | None = None) -> "Maps":
        """With the lattice constants and directions of the crystal in this CIF, which the reference must show."""
        require_file(Path(cif), MOST_CIF_BYTES)
        return replace(self, settings=settings_from_cif(self, Path(cif).read_bytes(), Path(cif).name, zone))

    def save(self, path: str | Path) -> None:
        """Write one file that `load_analysis`, `stemcore open` and the dashboard reopen."""
        write_files({Path(path): analysis_bytes(self)})

    def _site(self, name: str) -> int:
        if name in (elements := self.settings.elements[: len(self.survey.sites)]) and name not in SITE_NAMES:
            return elements.index(name)
        if name not in (known := SITE_NAMES[: len(self.survey.sites)]):
            raise InputError(f"There is no site {name!r}; choose from {', '.join(known)}.")
        return SITE_NAMES.index(name)

    def _inside(self, region: Area | None, site: str) -> Flags:
        count = len(self.survey.sites[self._site(site)].points)
        return np.ones(count, bool) if region is None else self.inside(region, self._site(site))

    def _repr_html_(self) -> str:
        from stemcore.present.notebook import maps_html

        return maps_html(self, self.finding(), self.warnings())

    def __repr__(self) -> str:
        return f"<Maps of {self.image.name}: {statements(self)[0].text}>"


def require_few_enough(limits: Limits, columns: Columns) -> None:
    limits.require("columns", int(columns.measured.sum()), "The image has", "choose a smaller region")


def map_crystal(
    image: Image,
    columns: Columns,
    settings: MapSettings | None = None,
    *,
    jobs: int | None = None,
    calibration: Image | None = None,
) -> Maps:
    """Measure the whole frame, and map its displacements, spacings, strains and heights. Nothing is sampled.

    Parameters
    ----------
    image, columns
        The columns must be this image's. They are measured once, so a second call with other settings is quick.
    settings
        The reference region, smoothing and axes.
    jobs
        The number of threads, by default one a core. The maps do not depend on it.
    calibration
        A frame of a perfect crystal, under the same scan. The distortion that it shows along the rows is taken out.

    Returns
    -------
    Maps

    Examples
    --------
    >>> scene = stemcore.Scene(generator="realistic", side=9, gain=9.0, polar=2.0, wall=180.0)
    >>> image, truth = stemcore.simulate_image(scene)
    >>> maps = stemcore.map_crystal(image, stemcore.locate_columns(image))
    >>> len(maps.domains()), round(maps.mean("displacement_x", (0, 0, 150, 400)).value)
    (2, 2)
    """
    settings = settings or MapSettings()
    threads = thread_count(jobs)
    require_on_peaks(image, columns)
    require_on_crystal(columns, settings)
    if calibration:
        require_same_scan(image, calibration)
    survey = Survey(columns, measured_once(image, columns, threads), image.stack)
    return Maps(image, calibrated(survey, calibration, threads) if calibration else survey, settings)
