"""Maps as users hold them, with their finding, means, figures and file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stemcore.checks.halves import ErrorCheck, check_errors
from stemcore.checks.records import Check
from stemcore.data.columns import SITE_NAMES, Columns
from stemcore.data.image import Image
from stemcore.locate.ownership import require_on_peaks
from stemcore.maps.averages import Mean, difference_of, mean_of
from stemcore.maps.correlation import Correlation
from stemcore.maps.crystal import Course, CrystalMaps
from stemcore.maps.pixels import fitted_pixels
from stemcore.maps.quantities import QUANTITIES
from stemcore.maps.settings import Area, MapSettings
from stemcore.maps.survey import require_on_crystal
from stemcore.maps.zones import projection_like
from stemcore.present.checklist import checklist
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
from stemcore.runtime.arrays import Flags, Floats
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import require_file, write_files
from stemcore.runtime.threads import thread_count
from stemcore.store.interchange import FORMATS
from stemcore.store.saved import analysis_bytes
from stemcore.workflow.calibration import calibrated, require_same_scan
from stemcore.workflow.measuring import survey_of

if TYPE_CHECKING:
    import plotly.graph_objects as go
    from matplotlib.axes import Axes

_LOOKS = [name for name in MapView._fields if name not in ("quantity", "site", "uncertainty", "arrows")]


class MeanWithUnit(Mean):
    """A `Mean` that also names its unit, and still unpacks to five numbers."""

    unit = ""

    def __repr__(self) -> str:
        return f"{Mean(*self)!r} {self.unit}".strip()


def settings_from_cif(maps: CrystalMaps, content: bytes, name: str, zone: tuple[int, ...] | None) -> MapSettings:
    vectors = maps.survey.reference_vectors(maps.settings.reference)
    found = projection_like(*parse_cell(content, name), vectors, maps.image.pixel_size_nm, zone)
    return replace(maps.settings, lattice_constant=found.constants, directions=found.directions)


@dataclass(frozen=True, eq=False, repr=False)
class Maps:
    """Every column's quantities with their errors. `map_crystal` and `load_analysis` give one.

    Lengths are in pixels, unless a name or an argument says otherwise.
    """

    crystal: CrystalMaps

    @property
    def image(self) -> Image:
        """The image that was measured."""
        return self.crystal.image

    @property
    def settings(self) -> MapSettings:
        """What the maps are measured against, and what is marked on them."""
        return self.crystal.settings

    @property
    def pixel_size_nm(self) -> float | None:
        """The pixel size: that of the calibration on a known crystal, if there is one, and else the image's."""
        return self.crystal.pixel_size_nm

    def with_settings(self, settings: MapSettings) -> "Maps":
        """Map the same measurement under other settings. This is quick, since nothing is measured again.

        Parameters
        ----------
        settings
            They replace all of the present ones.

        Returns
        -------
        Maps
        """
        return Maps(replace(self.crystal, settings=settings))

    def calibrated_on(self, cif: str | Path, zone: tuple[int, int, int] | None = None) -> "Maps":
        """Calibrate the maps on the crystal that the reference region shows, or the whole frame if there is none.

        Parameters
        ----------
        cif
            That crystal's CIF file.
        zone
            Its zone axis, if several projections fit the image.

        Returns
        -------
        Maps
            With that crystal's lattice constants and directions.
        """
        path = Path(cif)
        require_file(path, MOST_CIF_BYTES)
        return self.with_settings(settings_from_cif(self.crystal, path.read_bytes(), path.name, zone))

    def finding(self) -> str:
        """Say what the maps show.

        Returns
        -------
        str
            At most three sentences, the weightiest first.
        """
        return map_finding(self.crystal)

    def checklist(self) -> tuple[Check, ...]:
        """List the checks that have something to say, worst first.

        Returns
        -------
        tuple of Check
            Each has a `code`, a `severity` ("error", "warning" or "note"), a `text` and the `columns` concerned.
        """
        return checklist(self.crystal)

    def check_errors(self) -> ErrorCheck:
        """Test the error bars: measure a raw frame's odd and even rows apart, or a stack's odd and even frames.

        It cannot see what the halves share, such as the scan's faults, contamination and the model's own faults.

        Returns
        -------
        ErrorCheck
            It prints as a sentence to quote. Its `ratios` are observed over stated errors for "displacements",
            "spacings", "strains" and "heights"; those that the halves cannot test, as after a filter, are left out.
            Where the halves share much of their errors a ratio is only a lower bound, and the sentence says so.
        """
        return check_errors(self.image, self.crystal.survey.columns)

    def model_image(self) -> Floats:
        """Draw the fitted columns and background, as the scan saw them.

        Returns
        -------
        ndarray
            Of the shape and in the units of `image.pixels`, with NaN where nothing was fitted.
        """
        return fitted_pixels(self.image, self.crystal.survey).model_image

    def residual(self) -> Floats:
        """Subtract the model image from the image.

        Returns
        -------
        ndarray
            Of the shape and in the units of `image.pixels`, with NaN where nothing was fitted and at masked pixels.
        """
        return fitted_pixels(self.image, self.crystal.survey).residual

    def table(self) -> pd.DataFrame:
        """Tabulate every measured column, as maps.csv does.

        Returns
        -------
        pandas.DataFrame
            A row for each column, with each quantity and its `_sd`; lengths also in pm, if the pixel size is known.
        """
        return self.crystal.table()

    def domains(self) -> pd.DataFrame:
        """Tabulate the domains of A's displacement.

        Returns
        -------
        pandas.DataFrame
            A row for each domain, with its share of the area and its means.
        """
        return pd.DataFrame(domain_records(self.crystal) or {"domain": []}, dtype=float).astype({"domain": int})

    def defects(self) -> pd.DataFrame:
        """Tabulate the point defects.

        Returns
        -------
        pandas.DataFrame
            A row for each vacancy, and for each lone column that is far dimmer or brighter than its neighbours.
        """
        return defects_table(self.crystal)

    def mean(self, quantity: str, region: Area | None = None, *, site: str = "A", pm: bool = False) -> MeanWithUnit:
        """Average a quantity, allowing for the errors that its columns share.

        Parameters
        ----------
        quantity
            A quantity of `table()`, such as "displacement_x".
        region
            A rectangle (x0, y0, x1, y1), a polygon (x, y, x, y, ...) or "defects"; by default the whole frame.
        site
            "A", "B" and so on, or an element's name from the settings.
        pm
            Give a length in picometres.

        Returns
        -------
        Mean
            Its `value`, `sd`, 95% `low` and `high`, and number of `columns`. It also has a `unit`.
        """
        field = self.crystal.averaged(quantity, self._site(site))
        return self._with_unit(mean_of(field, self._inside(region, site)), quantity, pm)

    def difference(
        self, quantity: str, first: Area, second: Area, *, site: str = "A", pm: bool = False
    ) -> MeanWithUnit:
        """Subtract a quantity's mean in the first region from that in the second.

        Parameters
        ----------
        quantity, site, pm
            As for `mean`.
        first, second
            Regions, as for `mean`.

        Returns
        -------
        Mean
            Errors that both regions share cancel from its interval.
        """
        field = self.crystal.averaged(quantity, self._site(site))
        difference = difference_of(field, self._inside(first, site), self._inside(second, site))
        return self._with_unit(difference, quantity, pm)

    def profile(self, quantity: str, along: Course, *, site: str = "A") -> pd.DataFrame:
        """Average a quantity plane by plane, or step by step along a line.

        Parameters
        ----------
        quantity, site
            As for `mean`.
        along
            1 or 2, for the planes that this lattice vector crosses; or a line (x0, y0, x1, y1).

        Returns
        -------
        pandas.DataFrame
            A row for each plane or step, with its mean and interval.
        """
        return profile_table(self.crystal, quantity, self._site(site), along)

    def modes(self, quantity: str, *, site: str = "A") -> pd.DataFrame:
        """Find the periodic modes of a quantity.

        Parameters
        ----------
        quantity, site
            As for `mean`.

        Returns
        -------
        pandas.DataFrame
            A row for each mode: its period, wave vector, amplitude and phase, with their sds.
        """
        number = self._site(site)
        modes = self.crystal.periodic_modes(quantity, number)
        return pd.DataFrame(mode_records([(quantity, number, mode) for mode in modes]))

    def correlation(self, quantity: str, *, site: str = "A") -> Correlation:
        """Measure how far a quantity stays alike from column to column.

        Parameters
        ----------
        quantity, site
            As for `mean`.

        Returns
        -------
        Correlation
            Its `length` with `low` and `high`; and at each of `distances`, the `measured` and `corrected` values.
        """
        return self.crystal.correlation_in_space(quantity, self._site(site))

    def figure(
        self,
        quantity: str = "displacement",
        *,
        site: str = "A",
        uncertainty: bool = False,
        arrows: bool | None = None,
        **look: Any,
    ) -> "go.Figure":
        """Draw one map or profile for the screen.

        Parameters
        ----------
        quantity, site
            As for `mean`; the quantity may also be "displacement", "model_image" or "residual".
        uncertainty
            Map the quantity's uncertainty, and not its value.
        arrows
            If False, displacements fill their cells.
        **look
            The colours' `limits` in the key's units, an `arrow_scale`, a `title`, or `reverse` to turn the arrows
            round. `over_image` is True, or "second" for the second detector's image. With `along`, the figure is that
            `profile`, and `limits` are its axis's.

        Returns
        -------
        plotly.graph_objects.Figure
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
        """Draw one map or profile for print.

        Parameters
        ----------
        path
            An SVG, PDF or PNG file; or Matplotlib's axes, to draw in.
        quantity, site, uncertainty, arrows, **look
            As for `figure`.
        """
        save_sheet(self._sheet(MapView(quantity, self._site(site), uncertainty, arrows), **look), path)

    def export(self, path: str | Path) -> None:
        """Write the columns or the maps for another program.

        Parameters
        ----------
        path
            It ends in ".hdf5" for Atomap, ".xyz" for ASE, or ".tif" for a calibrated stack of the maps.
        """
        path = Path(path)
        writers = {Path(name).suffix: write for name, write in FORMATS.values()}
        if path.suffix.lower() not in writers:
            raise InputError(f"{path.name} is not a kind that is exported; end it with {', '.join(writers)}.")
        write_files({path: writers[path.suffix.lower()](self.crystal)})

    def save(self, path: str | Path) -> None:
        """Write one file that `load_analysis`, `stemcore open` and the dashboard reopen.

        Parameters
        ----------
        path
            Its name should end in ".stemcore".
        """
        write_files({Path(path): analysis_bytes(self.crystal)})

    def _with_unit(self, mean: Mean, quantity: str, pm: bool) -> MeanWithUnit:
        if not pm:
            found = MeanWithUnit(*mean)
            found.unit = file_unit_of(quantity)
            return found
        if QUANTITIES[quantity].unit != "length" or not self.pixel_size_nm:
            raise InputError(
                f"{quantity} cannot be in pm; that takes a length, and a pixel size or a lattice constant."
            )
        found = MeanWithUnit(*mean.scaled(1000 * self.pixel_size_nm))
        found.unit = "pm"
        return found

    def _sheet(self, view: MapView, along: Course | None = None, **look: Any) -> Sheet:
        if unknown := look.keys() - set(_LOOKS):
            raise InputError(f"A figure has no {min(unknown)}; choose from {', '.join(_LOOKS)} and along.")
        view = view._replace(**look)
        if along is None:
            return map_sheet(self.crystal, view)
        return styled(profile_sheet(self.crystal, view.quantity, view.site, along), view)

    def _site(self, name: str) -> int:
        count = len(self.crystal.survey.sites)
        elements = self.settings.elements[:count]
        if name in elements and name not in SITE_NAMES:
            return elements.index(name)
        if name not in SITE_NAMES[:count]:
            raise InputError(f"There is no site {name!r}; choose from {', '.join(SITE_NAMES[:count])}.")
        return SITE_NAMES.index(name)

    def _inside(self, region: Area | None, site: str) -> Flags:
        number = self._site(site)
        if region is None:
            return np.ones(len(self.crystal.survey.sites[number].points), bool)
        return self.crystal.inside(region, number)

    def _repr_html_(self) -> str:
        from stemcore.present.notebook import maps_html

        return maps_html(self.crystal)

    def __repr__(self) -> str:
        return f"<Maps of {self.image.name}: {statements(self.crystal)[0].text}>"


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
        The columns must be this image's. Each call measures them; `Maps.with_settings` does not.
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
    survey = survey_of(image, columns, threads)
    if calibration:
        survey = calibrated(survey, calibration, threads)
    return Maps(CrystalMaps(image, survey, settings))
