"""A profile with its band, and the polar histogram of the displacements."""

from dataclasses import replace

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


def profile_sheet(maps: CrystalMaps, name: str, site: int, along: Course) -> Sheet:
    unit, far, slices, names = (
        unit_of(maps, name),
        long_unit(maps.pixel_size_nm),
        maps.slices(site, along),
        averaged(name),
    )
    course = f"across the planes, {heading_of(maps, along)}" if isinstance(along, int) else "along the line"
    pane, extents = Pane((0, 0, 1, 1), (f"{far.label('Distance')} {course}", unit.label(QUANTITIES[name].title))), []
    for part, colour in zip(names, _CURVES, strict=False):
        field = maps.averaged(part, site)
        distances, means = profile_of(field, slices)
        if len(means) < 2:
            raise InputError(
                "That profile has fewer than two points; choose a quantity that these columns have, or a longer line."
            )
        x, (value, _, low, high, counts) = far.scale * distances, np.transpose(means) * [*[[unit.scale]] * 4, [1]]
        band = np.column_stack([np.append(x, x[::-1]), np.append(low, high[::-1])])
        pane.patches.append(Patches(band[None], np.array([ImageColor.getrgb(colour)]), 0.25))
        points, label = (
            np.column_stack([x, value]),
            f"In {part[-1]} (95% band)" if len(names) > 1 else "Mean (95% band)",
        )
        pane.lines.append(Lines(points[None], colour, 2, name=label, dots=len(x) <= _MOST_DOTS))
        indices, scatter = slice_details(field, slices)
        template = ("Plane" if isinstance(along, int) else "Step") + _PROFILE_HOVER
        pane.hovers.append(Hover(points, np.column_stack([low, high, counts, indices, unit.scale * scatter]), template))
        if len(x) <= _MOST_DOTS:
            reach = np.nan_to_num(unit.scale * scatter)[:, None, None] * np.array([[0, -1], [0, 1]])
            legend = "Columns' scatter (sd)" if part == names[-1] else None
            pane.lines.append(Lines(points[:, None] + reach, colour, 0.6, name=legend))
            extents.append((points[:, None] + reach).reshape(-1, 2))
        extents.append(band)
        if QUANTITIES[name].group == "displacement" and np.isfinite(plain := maps.plain_values(part, site)).any():
            weights, legend = slice_weights(field, slices), "Plain Gaussian fits" if part == names[-1] else None
            extents.append(
                np.column_stack([x, unit.scale * (weights @ np.where(np.isfinite(plain), plain, field.values))])
            )
            pane.lines.append(Lines(extents[-1][None], colour, 0.9, True, legend))
        if (true := maps.true_values(part, site)) is not None:
            extents.append(np.column_stack([x, unit.scale * (slice_weights(field, slices) @ true)]))
            pane.lines.append(Lines(extents[-1][None], None, 1.5, True, "Truth" if part == names[-1] else None))
    (x0, y0), (x1, y1) = np.vstack(extents).min(axis=0), np.vstack(extents).max(axis=0)
    # Every site's and quantity's profile has the same axis.
    ends = far.scale * np.concatenate([_reach_of(maps.slices(kind, along)) for kind in range(len(maps.survey.sites))])
    x0, x1 = min(x0, ends.min()), max(x1, ends.max())
    if QUANTITIES[name].is_signed or len(names) > 1:
        level = unit.scale * maps.unstrained(name, site)
        pane.lines.insert(0, Lines(np.array([[[x0, level], [x1, level]]]), NEUTRAL, 0.7))
        y0, y1 = min(y0, level), max(y1, level)
    pane.view = (x0 - (x1 - x0) / 50, y0 - (y1 - y0) / 15, x1 + (x1 - x0) / 50, y1 + (y1 - y0) / 15)
    return Sheet(title_of(maps, name, site), pane)


def styled(profile: Sheet, view: MapView) -> Sheet:
    """With the user's title, and their limits on its axis."""
    x0, y0, x1, y1 = profile.pane.view
    y0, y1 = view.limits or (y0, y1)
    return Sheet(profile.title if view.title is None else view.title, replace(profile.pane, view=(x0, y0, x1, y1)))


def _reach_of(slices: Slices) -> Floats:
    at = slices.groups >= 0
    means = np.bincount(slices.groups[at], slices.distances[at]) / np.maximum(np.bincount(slices.groups[at]), 1)
    return np.asarray(means[[0, -1]])


def directions_sheet(maps: CrystalMaps, site: int) -> Sheet:
    """A sector's area is its number of columns. Those that cannot be told from zero are grey, on the outside."""
    vectors, width = maps.vectors(site), 2 * np.pi / _SECTORS
    at, angles = np.isfinite(vectors.sizes.values), width * np.arange(_SECTORS)
    is_clear = vectors.is_clear[at] & (not may_be_mistilt(maps))
    sector = np.rint(np.arctan2(*vectors.values[at].T[::-1]) / width).astype(int) % _SECTORS
    clear, every = (np.bincount(sector, weights, _SECTORS) for weights in (is_clear, None))
    inner, outer = np.sqrt([clear, every]) / np.sqrt(max(every.max(), 1))
    pane, circle = Pane((-1.5, -1.3, 1.5, 1.55)), np.exp(2j * np.pi * np.linspace(0, 1, 73))
    pane.patches += [
        Patches(keys.sectors(angles, 0.94 * width, inner, outer), np.tile(colours.MUTED, (_SECTORS, 1)), 0.5),
        Patches(keys.sectors(angles, 0.94 * width, 0 * inner, inner), colours.on_wheel(angles)),
    ]
    count = round_length(max(every.max(), 1))
    ring = np.sqrt(count / max(every.max(), 1)) * np.column_stack([circle.real, circle.imag])
    pane.lines += [
        Lines(ring[None], None, 0.7, dashed=True),
        Lines(np.array([[[-1, 0], [1, 0]], [[0, -1], [0, 1.0]]]), None, 0.5),
    ]
    pane.labels += [Label(1.05, 0, "0°", "left"), Label(0, 1.12, "90°"), Label(-1.05, 0, "180°", "right")]
    pane.labels += [Label(0, -1.12, "270°"), Label(0, 1.42, f"The ring is {keys.number(count)} columns")]
    template = "%{customdata[0]}°: %{customdata[1]} columns, %{customdata[2]} in colour"
    middles = 0.7 * outer[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    pane.hovers.append(Hover(middles, np.column_stack([np.degrees(angles).round(), every, clear]), template))
    return Sheet(f"Directions of {maps.settings.name_of(site)} columns", pane, is_small=True)
