"""A profile with its band, and the polar histogram of the displacements."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from PIL import ImageColor

from stemcore.maps.averages import Slices, profile_of, slice_details, slice_weights
from stemcore.maps.crystal import Course, CrystalMaps
from stemcore.maps.quantities import QUANTITIES
from stemcore.present.maps import colours, keys
from stemcore.present.maps.finding import may_be_mistilt
from stemcore.present.maps.pictures import MapView, title_of
from stemcore.present.maps.sheet import Hover, Label, Lines, Pane, Patches, Sheet
from stemcore.present.maps.tables import averaged
from stemcore.present.maps.words import heading_of, unit_of
from stemcore.present.plots.picture import round_length
from stemcore.present.plots.style import MODEL_COLOURS, NEUTRAL
from stemcore.present.units import long_unit
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

_CURVES = (MODEL_COLOURS["spatial"], MODEL_COLOURS["hierarchical"])
_SECTORS = 24  # the axes and the diagonals are in the middles of sectors
_MOST_DOTS = 80
_PROFILE_HOVER = (
    " %{customdata[3]}: %{y:.4g} (%{customdata[0]:.4g} to %{customdata[1]:.4g})<br>"
    "%{customdata[2]} columns, which scatter by %{customdata[4]:.2g}"
)


class _Curve(NamedTuple):
    """How one quantity is drawn in a profile."""

    name: str
    colour: str
    legend: str
    is_last: bool
    slice_word: str

    def once(self, legend: str) -> str | None:
        """Return an entry that the curves share, if this is the one that puts it in the legend."""
        return legend if self.is_last else None


def profile_sheet(maps: CrystalMaps, name: str, site: int, along: Course) -> Sheet:
    """Plot a quantity's means across the planes or along a line; for a displacement, those of both components."""
    unit = unit_of(maps, name)
    far = long_unit(maps.pixel_size_nm)
    slices = maps.slices(site, along)
    course = f"across the planes, {heading_of(maps, along)}" if isinstance(along, int) else "along the line"
    pane = Pane((0, 0, 1, 1), (f"{far.label('Distance')} {course}", unit.label(QUANTITIES[name].title)))
    parts = averaged(name)
    band = "95% band, relative to the frame's mean" if maps.field(parts[0], site).is_brightness else "95% band"
    for part, colour in zip(parts, _CURVES, strict=False):
        curve = _Curve(
            name=part,
            colour=colour,
            legend=f"In {part[-1]} ({band})" if len(parts) > 1 else f"Mean ({band})",
            is_last=part == parts[-1],
            slice_word="Plane" if isinstance(along, int) else "Step",
        )
        _add_means(maps, pane, site, slices, curve)
        _add_comparisons(maps, pane, site, slices, curve)

    shapes = [*(patches.outlines for patches in pane.patches), *(lines.paths for lines in pane.lines)]
    x, y = np.vstack([points.reshape(-1, 2) for points in shapes]).T
    # Every site's and quantity's profile has the same axis.
    for any_site in range(len(maps.survey.sites)):
        x = np.append(x, far.scale * _ends_of(maps.slices(any_site, along)))
    if QUANTITIES[name].is_signed or len(parts) > 1:
        level = unit.scale * maps.unstrained(name, site)
        pane.lines.insert(0, Lines(np.array([[[x.min(), level], [x.max(), level]]]), NEUTRAL, 0.7))
        y = np.append(y, level)
    x_margin = np.ptp(x) / 50
    y_margin = np.ptp(y) / 15
    pane.view = (x.min() - x_margin, y.min() - y_margin, x.max() + x_margin, y.max() + y_margin)
    return Sheet(title_of(maps, name, site), pane)


def _add_means(maps: CrystalMaps, pane: Pane, site: int, slices: Slices, curve: _Curve) -> None:
    """Add one quantity's means with their band, and the columns' scatter about them."""
    field = maps.averaged(curve.name, site).unshared
    scale = unit_of(maps, curve.name).scale
    distances, means = profile_of(field, slices)
    if len(means) < 2:
        raise InputError(
            "That profile has fewer than two points; choose a quantity that these columns have, or a longer line."
        )
    x = long_unit(maps.pixel_size_nm).scale * distances
    value, _, low, high, counts = np.transpose([mean.scaled(scale) for mean in means])
    band = np.column_stack([np.append(x, x[::-1]), np.append(low, high[::-1])])
    pane.patches.append(Patches(band[None], np.array([ImageColor.getrgb(curve.colour)]), opacity=0.25))
    points = np.column_stack([x, value])
    has_dots = len(x) <= _MOST_DOTS
    pane.lines.append(Lines(points[None], curve.colour, 2, name=curve.legend, dots=has_dots))

    indices, scatter = slice_details(field, slices)
    numbers = np.column_stack([low, high, counts, indices, scale * scatter])
    pane.hovers.append(Hover(points, numbers, curve.slice_word + _PROFILE_HOVER))
    if has_dots:
        bars = points[:, None] + np.nan_to_num(scale * scatter)[:, None, None] * np.array([[0, -1], [0, 1]])
        pane.lines.append(Lines(bars, curve.colour, 0.6, name=curve.once("Columns' scatter (sd)")))


def _add_comparisons(maps: CrystalMaps, pane: Pane, site: int, slices: Slices, curve: _Curve) -> None:
    """Add what plain Gaussian fits give for a displacement, and the truth if it is known."""
    field = maps.averaged(curve.name, site)
    weights = slice_weights(field, slices)
    x = long_unit(maps.pixel_size_nm).scale * (weights @ slices.distances)

    def path(values: Floats) -> Floats:
        return np.column_stack([x, unit_of(maps, curve.name).scale * (weights @ values)])[None]

    if QUANTITIES[curve.name].group == "displacement":
        plain = maps.plain_values(curve.name, site)
        if np.isfinite(plain).any():
            filled = np.where(np.isfinite(plain), plain, field.values)
            pane.lines.append(
                Lines(path(filled), curve.colour, 0.9, dashed=True, name=curve.once("Plain Gaussian fits"))
            )
    true = maps.true_values(curve.name, site)
    if true is not None:
        pane.lines.append(Lines(path(true), None, 1.5, dashed=True, name=curve.once("Truth")))


def styled(profile: Sheet, view: MapView) -> Sheet:
    """Give a profile the user's title, and their limits on its axis."""
    x0, y0, x1, y1 = profile.pane.view
    y0, y1 = view.limits or (y0, y1)
    return Sheet(profile.title if view.title is None else view.title, replace(profile.pane, view=(x0, y0, x1, y1)))


def _ends_of(slices: Slices) -> Floats:
    """Return the mean distances of the first and the last group."""
    return np.array([slices.distances[slices.groups == group].mean() for group in (0, slices.groups.max())])


def directions_sheet(maps: CrystalMaps, site: int) -> Sheet:
    """Draw the polar histogram of a site's displacements.

    A sector's area is its number of columns. Those that cannot be told from zero are grey, on the outside.
    """
    vectors = maps.vectors(site)
    defined = np.isfinite(vectors.sizes.values)
    width = 2 * np.pi / _SECTORS
    angles = width * np.arange(_SECTORS)
    x, y = vectors.values[defined].T
    sector = np.rint(np.arctan2(y, x) / width).astype(int) % _SECTORS
    is_clear = vectors.is_clear[defined] & (not may_be_mistilt(maps))
    counts = np.bincount(sector, minlength=_SECTORS)
    clear_counts = np.bincount(sector[is_clear], minlength=_SECTORS)
    most = max(counts.max(), 1)
    inner = np.sqrt(clear_counts / most)
    outer = np.sqrt(counts / most)

    pane = Pane((-1.5, -1.3, 1.5, 1.55))
    pane.patches += [
        Patches(keys.sectors(angles, 0.94 * width, inner, outer), np.tile(colours.MUTED, (_SECTORS, 1)), opacity=0.5),
        Patches(keys.sectors(angles, 0.94 * width, 0, inner), colours.on_wheel(angles)),
    ]
    ring_count = round_length(most)
    ring = np.sqrt(ring_count / most) * np.exp(2j * np.pi * np.linspace(0, 1, 73))
    pane.lines += [
        Lines(keys.as_points(ring[None]), None, 0.7, dashed=True),
        Lines(np.array([[[-1, 0], [1, 0]], [[0, -1], [0, 1.0]]]), None, 0.5),
    ]
    pane.labels += [
        Label(1.05, 0, "0°", "left"),
        Label(0, 1.12, "90°"),
        Label(-1.05, 0, "180°", "right"),
        Label(0, -1.12, "270°"),
        Label(0, 1.42, f"The ring is {keys.number(ring_count)} columns"),
    ]
    template = "%{customdata[0]}°: %{customdata[1]} columns, %{customdata[2]} in colour"
    middles = keys.as_points(0.7 * outer * np.exp(1j * angles))
    pane.hovers.append(Hover(middles, np.column_stack([np.degrees(angles).round(), counts, clear_counts]), template))
    return Sheet(f"Directions of {maps.settings.name_of(site)} columns", pane, is_small=True)
