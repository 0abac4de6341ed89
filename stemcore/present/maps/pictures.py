"""A map of one quantity, with its walls, marks, scale bar and key."""

from typing import NamedTuple

import numpy as np

from stemcore.data.columns import SITE_NAMES, A
from stemcore.locate.boundaries import boundaries_of
from stemcore.locate.geometry import cell_size
from stemcore.maps.averages import LINE_HALF_WIDTH
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.field import Z_95
from stemcore.maps.quantities import QUANTITIES, quantity_named
from stemcore.maps.settings import DEFECTS
from stemcore.present.maps import colours, keys
from stemcore.present.maps.finding import may_be_mistilt, statements
from stemcore.present.maps.sheet import Hover, Label, Lines, Pane, Patches, Sheet
from stemcore.present.maps.words import heading_of, unit_of
from stemcore.present.plots.picture import make_backdrop, region_around, round_length
from stemcore.present.plots.style import ALERT
from stemcore.present.units import Unit, long_unit, rounded
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError, require_number
from stemcore.runtime.memory import remembered

MOST_ARROWS = 2500  # more are too small to see, so cells are filled unless arrows are asked for
_SEE_THROUGH = 0.55
_DIMMED = 110  # of 255, so that the arrows stand out
_CLIPPED = 0.01  # of the columns, at each end of a colour scale
_NOISE_FILLS = 4.0  # a scale spans at least this many sds each way, so that noise looks pale
_CROSS = 0.16 * np.array([[[-1, -1], [1, 1]], [[-1, 1], [1, -1]]])  # cells
_RING = 0.55 * np.exp(2j * np.pi * np.linspace(0, 1, 17))
_TEE = 0.7 * np.array([[-1, 1], [0, 1.3j]])  # the stem is on the side of the extra half plane
_SLIP_REACH = 3.0
MISTILT_KEY = "Uniform, which cannot be told from a mistilt of the specimen"
_LONGEST_ARROW = 2.5  # cells: a longer one would hide the map
_STRIP = 0.4
_FOOT = 0.075  # of the map's width: the strip under it for the scale bar


class MapView(NamedTuple):
    quantity: str = "displacement"
    site: int = A
    uncertainty: bool = False
    arrows: bool | None = None  # for the displacement; by default, where they would be large enough to see
    limits: tuple[float, float] | None = None  # of the colours, in the key's units
    arrow_scale: float | None = None  # times the displacements' true size
    title: str | None = None
    over_image: bool = False
    reverse: bool = False  # arrows point against the displacement, as the polarisation does in many materials


def leading_view(maps: CrystalMaps) -> MapView:
    """The map that shows the finding's first sentence."""
    first = statements(maps)[0]
    return MapView(first.quantity, first.site) if maps.has(first.quantity, first.site) else MapView("height")


def is_a_strip(maps: CrystalMaps) -> bool:
    """So wide that it needs the whole page."""
    width, height = np.ptp(maps.survey.sites[A].points, axis=0)
    return bool(height < _STRIP * width)


def map_sheet(maps: CrystalMaps, view: MapView, live: bool = False) -> Sheet:
    """If it is `live`, the canvas draws the scales and the user's marks itself."""
    own, quantity = maps.survey.sites[view.site], quantity_named(view.quantity)
    if not maps.has(view.quantity, view.site):
        raise InputError(
            f"No {SITE_NAMES[view.site]} column of this crystal has a {view.quantity}; map another quantity."
        )
    cell = cell_size(own.vectors)
    region = region_around(maps.image, np.vstack([site.points for site in maps.survey.sites]), 0.75 * cell)
    x0, y0, x1, y1 = (edge - 0.5 for edge in region)
    # A tall map is narrow on the page, and its foot must still hold a line of text.
    foot = 0 if live else _FOOT * max(x1 - x0, y1 - y0)
    pane = Pane((x0, y0, x1, y1 + foot))
    _require_drawable(view)
    if view.over_image:
        pane.backdrop = remembered(maps.image, (region, None), lambda: make_backdrop(maps.image, region))
    if view.quantity == "displacement" and not view.uncertainty:
        as_arrows = len(own.points) <= MOST_ARROWS if view.arrows is None else view.arrows
        if as_arrows:
            pane.backdrop = remembered(
                maps.image, (region, _DIMMED), lambda: make_backdrop(maps.image, region, white=_DIMMED)
            )
        key = _directions(maps, view, pane, as_arrows, None if live else y1 + foot / 2)
    else:
        key = _values(maps, view, pane)
    if view.over_image:
        pane.patches = [own._replace(opacity=_SEE_THROUGH, tiled=False) if own.tiled else own for own in pane.patches]
    pane.hovers.append(_hover(maps, view))
    if quantity.group in ("displacement", "flow"):
        _add_domains(maps, pane)
    if boundaries := remembered(maps.survey.columns, "boundaries", lambda: boundaries_of(maps.survey.columns)):
        pane.lines += _outlined(np.vstack([boundary.segments for boundary in boundaries]), ALERT)
    _add_flags(maps, pane, cell)
    _add_defects(maps, view, pane, cell)
    if not live:
        _add_scale_bar(pane, long_unit(maps.pixel_size_nm), y1 + foot / 2)
        _add_marks(maps, pane, (x0, y0, x1, y1), cell)
    title = title_of(maps, view.quantity, view.site) + ", smoothed" * maps.settings.smooth
    if quantity.group == "displacement" and not view.uncertainty and may_be_mistilt(maps):
        title += ", or only a mistilt"
    title += "; arrows reversed" * (view.reverse and view.quantity == "displacement" and not view.uncertainty)
    return Sheet(title + "; uncertainty" * view.uncertainty if view.title is None else view.title, pane, key)


def _require_drawable(view: MapView) -> None:
    if view.arrow_scale is not None:
        require_number("The arrows' scale", view.arrow_scale, 0.01, 10_000)
    if view.limits and not (
        len(view.limits) == 2 and np.isfinite(view.limits).all() and view.limits[0] < view.limits[1]
    ):
        raise InputError("The colours' limits are not two numbers in order; give the lower one first.")


def title_of(maps: CrystalMaps, name: str, site: int) -> str:
    settings, group = maps.settings, QUANTITIES[name].group
    title = f"{settings.name_of(site)} columns: {QUANTITIES[name].title[0].lower()}{QUANTITIES[name].title[1:]}"
    if group == "displacement" and settings.less != "nothing":
        return f"{title}, less the {settings.less}"
    if name.endswith(("_1", "_2")):
        return f"{title}, {heading_of(maps, int(name[-1]))}"
    if name == "ratio":
        return f"{title}, with c {heading_of(maps, 1 + maps.survey.c_axis(settings).vector)}"
    return f"{title}, in the crystal's axes" if "strain" in name and settings.axes == "crystal" else title


def _directions(maps: CrystalMaps, view: MapView, pane: Pane, as_arrows: bool, scale_at: float | None) -> Pane:
    """As arrows, with a sample one at the height `scale_at`; or as filled cells."""
    own, vectors, unit = maps.survey.sites[view.site], maps.vectors(view.site), unit_of(maps, "displacement")
    at, cell = np.isfinite(vectors.sizes.values), cell_size(own.vectors)
    values, sizes, is_clear = vectors.values[at], vectors.sizes.values[at], vectors.is_clear[at, None]
    values = -values if view.reverse else values
    angles = np.arctan2(values[:, 1], values[:, 0])
    largest = max(float(np.quantile(sizes, 0.95)), _NOISE_FILLS * float(np.median(vectors.sizes.sds[at])))
    caution = MISTILT_KEY if may_be_mistilt(maps) else None
    is_clear = is_clear & (caution is None)
    if not as_arrows:
        rim = view.limits[1] if view.limits else float(f"{unit.scale * largest:.2g}")
        shades = np.where(is_clear, colours.on_wheel(angles, unit.scale * sizes / rim), colours.PALE)
        pane.patches.append(Patches(own.outlines[at], shades, tiled=True))
        return keys.text_key(caution) if caution else keys.wheel_key(f"{keys.number(rim)} {unit.name}", colours.PALE)
    gain = view.arrow_scale or 0.95 * cell / largest
    shown = round_length(1.4 * unit.scale * cell / gain)
    shades = np.where(is_clear, colours.on_wheel(angles), colours.MUTED)
    gains = np.minimum(gain, _LONGEST_ARROW * cell / (sizes[:, None] + 1e-300))
    pane.patches.append(Patches(keys.arrows(own.points[at], gains * values, 0.2 * cell), shades))
    pane.arrow_unit = unit._replace(scale=unit.scale / gain)
    if scale_at is not None:
        length, right = gain * shown / unit.scale, pane.view[2]
        sample = keys.arrows(np.array([[right - length / 2, scale_at]]), np.array([[length, 0]]), 0.2 * cell)
        pane.patches.append(Patches(sample, colours.MUTED[None] if caution else colours.on_wheel(np.zeros(1))))
        gap = 0.012 * (right - pane.view[0])
        pane.labels.append(Label(right - length - gap, scale_at, f"{keys.number(shown)} {unit.name}", "right"))
    return keys.text_key(caution) if caution else keys.wheel_key(None, colours.MUTED)


def _values(maps: CrystalMaps, view: MapView, pane: Pane) -> Pane:
    found, unit, name = maps.estimates(view.quantity, view.site), unit_of(maps, view.quantity), view.quantity
    at, title = np.isfinite(found.values), QUANTITIES[name].title
    # Given limits are of the values themselves, so that several frames can share them.
    centre = 0.0 if view.limits else unit.scale * maps.unstrained(name, view.site)
    values, sd = unit.scale * found.values[at] - centre, unit.scale * float(np.median(found.sds[at]))
    if view.uncertainty:
        # The sd of a vector's size changes with its direction, which would only look like noise.
        sds = (
            np.sqrt(np.einsum("npp->n", maps.vectors(view.site).covariances) / 2)
            if name == "displacement"
            else found.sds
        )
        values, title, scale = Z_95 * unit.scale * sds[at], "Half the 95% interval", colours.UNCERTAIN
        low, high = 0.0, float(np.quantile(values, 1 - _CLIPPED))
    elif QUANTITIES[name].is_signed:
        high = max(float(np.quantile(np.abs(values), 1 - _CLIPPED)), _NOISE_FILLS * sd)
        low, scale = -high, colours.DIVERGING
        if centre:
            whose = "reference" if maps.settings.reference else "frame"
            title = f"Difference from the {whose}'s {rounded((centre,), abs(centre) / 300)[0]}"
    else:
        (low, high), scale = np.quantile(values, [_CLIPPED, 1 - _CLIPPED]).tolist(), colours.SEQUENTIAL
        if name != "displacement":
            # An error that all the columns share shifts the whole scale, and makes no pattern.
            sd = min(sd, unit.scale * float(maps.field(name, view.site).errors[:, at].std(axis=1).mean()))
        low, high = min(low, (low + high) / 2 - _NOISE_FILLS * sd), max(high, (low + high) / 2 + _NOISE_FILLS * sd)
    low, high = view.limits or (low, high)
    shades = colours.on_scale((values - low) / (high - low), scale)
    pane.patches.append(Patches(maps.survey.sites[view.site].outlines[at], shades, tiled=True))
    return keys.bar_key((low, high), scale, unit.label(title), (values.min() < low, values.max() > high))


def _hover(maps: CrystalMaps, view: MapView) -> Hover:
    names = [view.quantity, *(["displacement_x", "displacement_y"] if view.quantity == "displacement" else [])]
    unit, lines, numbers = unit_of(maps, view.quantity), [], []
    for place, name in enumerate(names):
        found = maps.estimates(name, view.site)
        numbers += [unit.scale * found.values, Z_95 * unit.scale * found.sds]
        digits = int(np.clip(1 - np.floor(np.log10(np.nanmedian(numbers[-1]))), 0, 12))
        value, reach = (f"%{{customdata[{2 * place + k}]:,.{digits}f}}" for k in (0, 1))
        lines.append(f"{QUANTITIES[name].title}: {value} ± {reach} {unit.name}")
    at = np.isfinite(numbers[0])
    template = "<br>".join([*lines, "at x %{x:.0f}, y %{y:.0f} px; ± is 95%"])
    return Hover(maps.survey.sites[view.site].points[at], np.column_stack(numbers)[at], template)


def _add_scale_bar(pane: Pane, unit: Unit, y: float) -> None:
    left, width = pane.view[0], pane.view[2] - pane.view[0]
    shown = round_length(unit.scale * width / 4)
    right = left + shown / unit.scale
    pane.lines.append(Lines(np.array([[[left, y], [right, y]]]), width=5))
    pane.labels.append(Label(right + 0.012 * width, y, f"{keys.number(shown)} {unit.name}", "left"))


def _outlined(paths: Floats, halo: str = "#FFFFFF", dashed: bool = False) -> list[Lines]:
    return [Lines(paths, halo, 4), Lines(paths, "#000000", 1.8, dashed)]


def _add_domains(maps: CrystalMaps, pane: Pane) -> None:
    found, points = maps.segmentation(), maps.survey.sites[A].points
    if found is None:
        return
    if found.walls:
        pane.lines += _outlined(np.vstack([wall.segments for wall in found.walls]))
    for label in range(len(found.domains)) if len(found.domains) > 1 else ():
        own = points[found.labels == label]
        x, y = own[np.linalg.norm(own - own.mean(axis=0), axis=1).argmin()]
        pane.labels.append(Label(x, y, str(label + 1), boxed=True))


def _add_flags(maps: CrystalMaps, pane: Pane, cell: float) -> None:
    """Those of every site, since a flagged column enters its neighbours' values."""
    is_unflagged = maps.survey.measurement.is_unflagged
    points = np.vstack([own.points[~is_unflagged[own.places]] for own in maps.survey.sites])
    if len(points):
        strokes = (points[:, None, None] + _CROSS * cell).reshape(-1, 2, 2)
        pane.lines += [Lines(strokes, "#FFFFFF", 2.6), Lines(strokes, "#000000", 1.1)]


def _add_defects(maps: CrystalMaps, view: MapView, pane: Pane, cell: float) -> None:
    """A ring round each point defect, and a ⊥ at each dislocation, with its bar along the Burgers vector."""
    if defects := maps.point_defects():
        rings = np.array([complex(defect.x, defect.y) for defect in defects])[:, None] + _RING * cell
        pane.lines += _outlined(np.dstack([rings.real, rings.imag]), ALERT)
    for core in maps.dislocation_cores():
        bar = complex(*core.burgers_px) / abs(complex(*core.burgers_px))
        strokes = complex(core.x, core.y) + _TEE * cell * bar
        pane.lines += _outlined(np.dstack([strokes.real, strokes.imag]), "#F0E442")
    found = maps.segmentation() if QUANTITIES[view.quantity].group == "displacement" else None
    for slip in filter(None, (domain.slip for domain in found.domains)) if found else ():
        reach = _SLIP_REACH * cell * np.array([np.cos(np.radians(slip.along_deg)), np.sin(np.radians(slip.along_deg))])
        pane.lines += _outlined(np.array([[slip[:2] - reach, slip[:2] + reach]]), dashed=True)


def _add_marks(maps: CrystalMaps, pane: Pane, frame: tuple[float, ...], cell: float) -> None:
    settings, (x0, y0, x1, y1) = maps.settings, frame
    regions = {"Reference": settings.reference} | {f"Region {k}": at for k, at in enumerate(settings.regions, 1)}
    for place, (title, corners) in enumerate(regions.items()):
        if corners and corners != DEFECTS and len(corners) > 4:
            outline = np.reshape((*corners, *corners[:2]), (-1, 2)).astype(float)
            pane.lines += _outlined(outline[None], dashed=True)
            pane.labels.append(Label(outline[0, 0], outline[0, 1], title, "left", True))
        elif corners and corners != DEFECTS:
            left, top, right, bottom = np.clip(np.array(corners) - 0.5, (x0, y0) * 2, (x1, y1) * 2).tolist()
            pane.lines += _outlined(keys.box(left, top, right, bottom)[None], dashed=True)
            inset = 0.025 * max(x1 - x0, y1 - y0)
            pane.labels.append(Label(left + inset / 3, top + inset if place else bottom - inset, title, "left", True))
    if settings.line:
        ends = np.reshape(settings.line, (2, 2)).astype(float)
        aside = LINE_HALF_WIDTH * cell * (ends[1] - ends[0])[::-1] * (-1, 1) / np.linalg.norm(ends[1] - ends[0])
        pane.lines += _outlined(np.array([ends, *([end - aside, end + aside] for end in ends)]), "#F0E442")
        pane.labels.append(Label(ends[0, 0], ends[0, 1], "0", boxed=True))
