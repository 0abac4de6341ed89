"""A map of one quantity, with its title and key."""

from typing import Literal, NamedTuple

import numpy as np

from stemcore.data.columns import SITE_NAMES, A
from stemcore.data.image import Region
from stemcore.locate.geometry import cell_size
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.field import Z_95
from stemcore.maps.quantities import COMPONENTS, QUANTITIES, quantity_named
from stemcore.present.maps import colours, keys, marks
from stemcore.present.maps.finding import may_be_mistilt, statements
from stemcore.present.maps.pixel_maps import PIXEL_MAPS, add_pixels
from stemcore.present.maps.sheet import Hover, Label, Pane, Patches, Sheet
from stemcore.present.maps.words import heading_of, uncapitalised, unit_of
from stemcore.present.plots.picture import Backdrop, make_backdrop, region_around, round_length
from stemcore.present.units import decimals_for, long_unit, rounded
from stemcore.runtime.arrays import Flags, Floats
from stemcore.runtime.errors import InputError, require_number
from stemcore.runtime.memory import remembered

MOST_ARROWS = 2500  # more are too small to see, so cells are filled unless arrows are asked for
_SEE_THROUGH = 0.55  # the opacity of cells over the image
_DIMMED = 110  # of 255, so that the arrows stand out
_CLIPPED = 0.01  # of the columns, at each end of a colour scale
_NOISE_FILLS = 4.0  # a scale spans at least this many sds each way, so that noise looks pale
MISTILT_KEY = "Uniform, which cannot be told from a mistilt of the specimen"
_LONGEST_ARROW = 2.5  # cells: a longer one would hide the map
_STRIP = 0.4  # of its width, the height of a map that needs the whole page
_FOOT = 0.075  # of the map's width: the strip under it for the scale bar


class MapView(NamedTuple):
    """Which map is drawn, and how."""

    quantity: str = "displacement"
    site: int = A
    uncertainty: bool = False
    arrows: bool | None = None  # for the displacement; by default, where they would be large enough to see
    limits: tuple[float, float] | None = None  # of the colours, in the key's units
    arrow_scale: float | None = None  # times the displacements' true size
    title: str | None = None
    over_image: bool | Literal["second"] = False  # or over the second detector's
    reverse: bool = False  # arrows point against the displacement, as the polarisation does in many materials

    @property
    def shows_vectors(self) -> bool:
        """Whether the map is of the displacements' directions, and not of a number."""
        return self.quantity == "displacement" and not self.uncertainty

    @property
    def shows_pixels(self) -> bool:
        """Whether the map has a value at every pixel, and not at every column."""
        return self.quantity in PIXEL_MAPS


def leading_view(maps: CrystalMaps) -> MapView:
    """Return the map that shows the finding's first sentence."""
    first = statements(maps)[0]
    return MapView(first.quantity, first.site) if maps.has(first.quantity, first.site) else MapView("height")


def is_a_strip(maps: CrystalMaps) -> bool:
    """Say whether the crystal is so wide that its map needs the whole page."""
    width, height = np.ptp(maps.survey.sites[A].square_points, axis=0)
    return bool(height < _STRIP * width)


def map_sheet(maps: CrystalMaps, view: MapView, live: bool = False) -> Sheet:
    """Draw one map. If it is `live`, the dashboard's canvas draws the scales and the user's marks itself."""
    _require_drawable(maps, view)
    cell = cell_size(maps.survey.sites[view.site].vectors)
    region = region_around(maps.image, np.vstack([site.points for site in maps.survey.sites]), 0.75 * cell)
    x0, y0, x1, y1 = (edge - 0.5 for edge in region)
    # A tall map is narrow on the page, and its foot must still hold a line of text.
    foot = 0 if live else _FOOT * max(x1 - x0, y1 - y0)
    scales_y = y1 + foot / 2
    pane = Pane((x0, y0, x1, y1 + foot), pixel_sides=maps.survey.columns.pixel_sides)

    if view.shows_pixels:
        key = add_pixels(maps, view.quantity, view.limits, region, pane)
    else:
        key = _add_columns(maps, view, region, pane, None if live else scales_y)
        _add_findings(maps, view, pane, cell)
    if not live:
        marks.add_scale_bar(pane, long_unit(maps.pixel_size_nm), scales_y)
        marks.add_regions(maps.settings, pane, (x0, y0, x1, y1))
        marks.add_line(maps.settings, pane, cell)
    return Sheet(_map_title(maps, view), pane, key)


def _add_columns(maps: CrystalMaps, view: MapView, region: Region, pane: Pane, sample_y: float | None) -> Pane:
    """Draw a quantity of the columns as arrows or as cells, and return the key."""
    pane.hovers.append(_hover(maps, view))
    has_arrows = len(maps.survey.sites[view.site].points) <= MOST_ARROWS if view.arrows is None else view.arrows
    if view.shows_vectors and has_arrows:
        pane.backdrop = _backdrop(maps, view, region, _DIMMED)
        return _add_arrows(maps, view, pane, sample_y)
    key = _add_directions(maps, view, pane) if view.shows_vectors else _add_values(maps, view, pane)
    if view.over_image:
        pane.backdrop = _backdrop(maps, view, region)
        pane.patches = [cells._replace(opacity=_SEE_THROUGH, tiled=False) for cells in pane.patches]
    return key


def _backdrop(maps: CrystalMaps, view: MapView, region: Region, white: int = 255) -> Backdrop:
    image = maps.image.second if maps.image.second and view.over_image == "second" else maps.image
    return remembered(image, (region, white), lambda: make_backdrop(image, region, white=white))


def _add_findings(maps: CrystalMaps, view: MapView, pane: Pane, cell: float) -> None:
    """Mark the walls, boundaries, flags and defects that bear on a quantity."""
    group = QUANTITIES[view.quantity].group
    if group in ("displacement", "flow"):
        marks.add_domains(maps, pane)
    marks.add_grain_boundaries(maps, pane)
    marks.add_flags(maps, pane, cell)
    marks.add_defects(maps, pane, cell)
    if group == "displacement":
        marks.add_translation_boundaries(maps, pane, cell)


def _require_drawable(maps: CrystalMaps, view: MapView) -> None:
    if view.shows_pixels:
        if view.uncertainty or view.over_image:
            raise InputError(f"The {view.quantity} is drawn alone; leave out uncertainty and over_image.")
    else:
        quantity_named(view.quantity)
        if not maps.has(view.quantity, view.site):
            raise InputError(
                f"No {SITE_NAMES[view.site]} column of this crystal has a {view.quantity}; map another quantity."
            )
    if view.over_image == "second" and maps.image.second is None:
        raise InputError("There is no second detector's image to draw over; attach one with Image.with_second.")
    if view.arrow_scale is not None:
        require_number("The arrows' scale", view.arrow_scale, 0.01, 10_000)
    if view.limits and not (
        len(view.limits) == 2 and np.isfinite(view.limits).all() and view.limits[0] < view.limits[1]
    ):
        raise InputError("The colours' limits are not two numbers in order; give the lower one first.")


def title_of(maps: CrystalMaps, name: str, site: int) -> str:
    """Name a quantity and its site, with the direction or the setting that it cannot be read without."""
    settings = maps.settings
    title = f"{settings.name_of(site)} columns: {uncapitalised(QUANTITIES[name].title)}"
    if QUANTITIES[name].group == "displacement" and settings.less != "nothing":
        return f"{title}, less the {settings.less}"
    if name.endswith(("_1", "_2")):
        return f"{title}, {heading_of(maps, int(name[-1]))}"
    if name == "ratio":
        return f"{title}, with c {heading_of(maps, 1 + maps.survey.c_axis(settings).vector)}"
    if name.startswith("strain") and settings.axes == "crystal":
        return f"{title}, in the crystal's axes"
    return title


def _map_title(maps: CrystalMaps, view: MapView) -> str:
    if view.title is not None:
        return view.title
    if view.shows_pixels:
        return PIXEL_MAPS[view.quantity].title
    title = title_of(maps, view.quantity, view.site)
    if maps.settings.smooth:
        title += ", smoothed"
    if view.uncertainty:
        return f"{title}; uncertainty"
    if QUANTITIES[view.quantity].group == "displacement" and may_be_mistilt(maps):
        title += ", or only a mistilt"
    if view.shows_vectors and view.reverse:
        title += "; arrows reversed"
    return title


class _ShownVectors(NamedTuple):
    """The displacements that a map shows."""

    defined: Flags  # of the site's columns; the rest is of these
    values: Floats
    sizes: Floats
    angles: Floats
    is_coloured: Flags  # (n, 1)
    full_size: float  # of a long arrow, or of the full colour


def _shown_vectors(maps: CrystalMaps, view: MapView) -> _ShownVectors:
    vectors = maps.vectors(view.site)
    defined = np.isfinite(vectors.sizes.values)
    values = -vectors.values[defined] if view.reverse else vectors.values[defined]
    x, y = values.T
    sizes = vectors.sizes.values[defined]
    is_coloured = vectors.is_clear[defined, None] & (not may_be_mistilt(maps))
    full_size = max(float(np.quantile(sizes, 0.95)), _NOISE_FILLS * float(np.median(vectors.sizes.sds[defined])))
    return _ShownVectors(defined, values, sizes, np.arctan2(y, x), is_coloured, full_size)


def _add_directions(maps: CrystalMaps, view: MapView, pane: Pane) -> Pane:
    """Fill each cell with the colour of its displacement, and return the key."""
    shown = _shown_vectors(maps, view)
    unit = unit_of(maps, "displacement")
    rim = view.limits[1] if view.limits else float(f"{unit.scale * shown.full_size:.2g}")
    shades = np.where(shown.is_coloured, colours.on_wheel(shown.angles, unit.scale * shown.sizes / rim), colours.PALE)
    pane.patches.append(Patches(maps.survey.sites[view.site].outlines[shown.defined], shades, tiled=True))
    if may_be_mistilt(maps):
        return keys.text_key(MISTILT_KEY)
    return keys.wheel_key(f"{keys.number(rim)} {unit.name}", colours.PALE)


def _add_arrows(maps: CrystalMaps, view: MapView, pane: Pane, sample_y: float | None) -> Pane:
    """Draw the displacements as arrows, with a sample one at the height `sample_y`, and return the key."""
    shown = _shown_vectors(maps, view)
    own = maps.survey.sites[view.site]
    unit = unit_of(maps, "displacement")
    cell = cell_size(own.vectors)
    thickness = 0.2 * cell
    gain = view.arrow_scale or 0.95 * cell / shown.full_size
    gains = np.minimum(gain, _LONGEST_ARROW * cell / (shown.sizes[:, None] + 1e-300))
    shades = np.where(shown.is_coloured, colours.on_wheel(shown.angles), colours.MUTED)
    arrows = keys.arrows(own.square_points[shown.defined], gains * shown.values, thickness)
    pane.patches.append(Patches(arrows / own.pixel_sides, shades))
    pane.arrow_unit = unit._replace(scale=unit.scale / gain)

    is_grey = may_be_mistilt(maps)
    if sample_y is not None:
        left, _, right, _ = pane.view
        size = round_length(1.4 * unit.scale * cell / gain)
        length = gain * size / unit.scale
        sample = keys.arrows(np.array([[-length / 2, 0]]), np.array([[length, 0]]), thickness)
        sample = sample / own.pixel_sides + (right, sample_y)
        pane.patches.append(Patches(sample, colours.MUTED[None] if is_grey else colours.on_wheel(np.zeros(1))))
        gap = 0.012 * (right - left)
        pane.labels.append(Label(sample[..., 0].min() - gap, sample_y, f"{keys.number(size)} {unit.name}", "right"))
    return keys.text_key(MISTILT_KEY) if is_grey else keys.wheel_key(None, colours.MUTED)


class _Shading(NamedTuple):
    """The numbers that a map's cells are coloured by, in the key's units, and their scale."""

    values: Floats
    limits: tuple[float, float]
    scale: str
    title: str


def _add_values(maps: CrystalMaps, view: MapView, pane: Pane) -> Pane:
    """Fill each cell with the colour of its value, or of its uncertainty, and return the key."""
    defined = np.isfinite(maps.estimates(view.quantity, view.site).values)
    if view.uncertainty:
        shading = _uncertainty_shading(maps, view, defined)
    elif QUANTITIES[view.quantity].is_signed:
        shading = _signed_shading(maps, view, defined)
    else:
        shading = _unsigned_shading(maps, view, defined)
    low, high = view.limits or shading.limits
    shades = colours.on_scale((shading.values - low) / (high - low), shading.scale)
    pane.patches.append(Patches(maps.survey.sites[view.site].outlines[defined], shades, tiled=True))
    beyond = (shading.values.min() < low, shading.values.max() > high)
    return keys.bar_key((low, high), shading.scale, unit_of(maps, view.quantity).label(shading.title), beyond)


def _uncertainty_shading(maps: CrystalMaps, view: MapView, defined: Flags) -> _Shading:
    if view.quantity == "displacement":
        # The sd of a vector's size changes with its direction, which would only look like noise.
        sds = np.sqrt(np.einsum("npp->n", maps.vectors(view.site).covariances) / 2)
    else:
        sds = maps.estimates(view.quantity, view.site).sds
    values = Z_95 * unit_of(maps, view.quantity).scale * sds[defined]
    return _Shading(values, (0.0, float(np.quantile(values, 1 - _CLIPPED))), colours.UNCERTAIN, "Half the 95% interval")


def _signed_shading(maps: CrystalMaps, view: MapView, defined: Flags) -> _Shading:
    estimates = maps.estimates(view.quantity, view.site)
    scale = unit_of(maps, view.quantity).scale
    # Given limits are of the values themselves, so that several frames can share them.
    centre = 0.0 if view.limits else scale * maps.unstrained(view.quantity, view.site)
    values = scale * estimates.values[defined] - centre
    sd = scale * float(np.median(estimates.sds[defined]))
    reach = max(float(np.quantile(np.abs(values), 1 - _CLIPPED)), _NOISE_FILLS * sd)
    title = QUANTITIES[view.quantity].title
    if centre:
        whose = "reference" if maps.settings.reference else "frame"
        (digits,) = rounded((centre,), abs(centre) / 300)
        title = f"Difference from the {whose}'s {digits}"
    return _Shading(values, (-reach, reach), colours.DIVERGING, title)


def _unsigned_shading(maps: CrystalMaps, view: MapView, defined: Flags) -> _Shading:
    estimates = maps.estimates(view.quantity, view.site)
    scale = unit_of(maps, view.quantity).scale
    values = scale * estimates.values[defined]
    # An error that all the columns share shifts or stretches the whole scale, and makes no pattern.
    unshared_sd = float(maps.field(view.quantity, view.site).unshared.errors[:, defined].std(axis=1).mean())
    reach = _NOISE_FILLS * scale * min(float(np.median(estimates.sds[defined])), unshared_sd)
    low, high = np.quantile(values, [_CLIPPED, 1 - _CLIPPED]).tolist()
    middle = (low + high) / 2
    limits = (min(low, middle - reach), max(high, middle + reach))
    return _Shading(values, limits, colours.SEQUENTIAL, QUANTITIES[view.quantity].title)


def _hover(maps: CrystalMaps, view: MapView) -> Hover:
    names = (view.quantity, *COMPONENTS) if view.quantity == "displacement" else (view.quantity,)
    unit = unit_of(maps, view.quantity)
    lines = []
    numbers: list[Floats] = []
    for name in names:
        estimates = maps.estimates(name, view.site)
        reaches = Z_95 * unit.scale * estimates.sds
        decimals = decimals_for(float(np.nanmedian(reaches)))
        value = f"%{{customdata[{len(numbers)}]:,.{decimals}f}}"
        reach = f"%{{customdata[{len(numbers) + 1}]:,.{decimals}f}}"
        lines.append(f"{QUANTITIES[name].title}: {value} ± {reach} {unit.name}")
        numbers += [unit.scale * estimates.values, reaches]
    defined = np.isfinite(numbers[0])
    template = "<br>".join([*lines, "at x %{x:.0f}, y %{y:.0f} px; ± is 95%"])
    return Hover(maps.survey.sites[view.site].points[defined], np.column_stack(numbers)[defined], template)
