"""What is drawn over a map: walls, flags, defects, the user's regions and line, and the scale bar."""

import numpy as np

from stemcore.data.columns import A
from stemcore.locate.boundaries import boundaries_of
from stemcore.maps.averages import LINE_HALF_WIDTH, perpendicular
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import DEFECTS, MapSettings
from stemcore.present.maps import keys
from stemcore.present.maps.sheet import Label, Lines, Pane
from stemcore.present.maps.tables import marked_regions
from stemcore.present.plots.picture import round_length
from stemcore.present.plots.style import ALERT
from stemcore.present.units import Unit
from stemcore.runtime.arrays import Floats
from stemcore.runtime.memory import remembered

# These shapes are in cells.
_CROSS = 0.16 * np.array([[[-1, -1], [1, 1]], [[-1, 1], [1, -1]]])
_RING = 0.55 * np.exp(2j * np.pi * np.linspace(0, 1, 17))
_TEE = 0.7 * np.array([[-1, 1], [0, 1.3j]])  # the stem is on the side of the extra half plane
_SLIP = np.array([[-3.0, 3.0]])
_YELLOW = "#F0E442"


def _outlined(paths: Floats, halo: str = "#FFFFFF", dashed: bool = False) -> list[Lines]:
    return [Lines(paths, halo, 4), Lines(paths, "#000000", 1.8, dashed)]


def _steps(shape: np.ndarray, pane: Pane) -> Floats:
    """Turn a shape of x + iy in square pixels into steps in the picture's own."""
    return keys.as_points(shape) / pane.pixel_sides


def add_scale_bar(pane: Pane, unit: Unit, y: float) -> None:
    left, _, right, _ = pane.view
    width = right - left
    scale = unit.scale * pane.pixel_sides[0]
    shown = round_length(scale * width / 4)
    end = left + shown / scale
    pane.lines.append(Lines(np.array([[[left, y], [end, y]]]), width=5))
    pane.labels.append(Label(end + 0.012 * width, y, f"{keys.number(shown)} {unit.name}", "left"))


def add_domains(maps: CrystalMaps, pane: Pane) -> None:
    """Draw the walls and number the domains, if there are several."""
    segmentation = maps.segmentation()
    if segmentation is None or len(segmentation.domains) == 1:
        return
    if segmentation.walls:
        pane.lines += _outlined(np.vstack([wall.segments for wall in segmentation.walls]))
    for label in range(len(segmentation.domains)):
        points = maps.survey.sites[A].points[segmentation.labels == label]
        x, y = points[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]
        pane.labels.append(Label(x, y, str(label + 1), boxed=True))


def add_grain_boundaries(maps: CrystalMaps, pane: Pane) -> None:
    columns = maps.survey.columns
    boundaries = remembered(columns, "boundaries", lambda: boundaries_of(columns))
    if boundaries:
        pane.lines += _outlined(np.vstack([boundary.segments for boundary in boundaries]), ALERT)


def add_flags(maps: CrystalMaps, pane: Pane, cell: float) -> None:
    """Cross the flagged columns of every site, since each enters its neighbours' values."""
    is_unflagged = maps.survey.measurement.is_unflagged
    points = np.vstack([own.points[~is_unflagged[own.places]] for own in maps.survey.sites])
    if len(points):
        strokes = (points[:, None, None] + _CROSS * cell / pane.pixel_sides).reshape(-1, 2, 2)
        pane.lines += [Lines(strokes, "#FFFFFF", 2.6), Lines(strokes, "#000000", 1.1)]


def add_defects(maps: CrystalMaps, pane: Pane, cell: float) -> None:
    """Ring each point defect, and put a ⊥ at each dislocation, with its bar along the Burgers vector."""
    if defects := maps.point_defects():
        centres = np.array([(defect.x, defect.y) for defect in defects])
        pane.lines += _outlined(centres[:, None] + _steps(_RING * cell, pane), ALERT)
    for core in maps.dislocation_cores():
        burgers = complex(*core.burgers_px)
        strokes = _steps(_TEE * cell * burgers / abs(burgers), pane)
        pane.lines += _outlined(np.add((core.x, core.y), strokes), _YELLOW)


def add_translation_boundaries(maps: CrystalMaps, pane: Pane, cell: float) -> None:
    segmentation = maps.segmentation()
    if segmentation is None:
        return
    for domain in segmentation.domains:
        if slip := domain.slip:
            ends = _steps(_SLIP * cell * np.exp(1j * np.radians(slip.along_deg)), pane)
            pane.lines += _outlined(np.add((slip.x, slip.y), ends), dashed=True)


def add_regions(settings: MapSettings, pane: Pane, frame: tuple[float, float, float, float]) -> None:
    """Outline and name the reference and the user's regions. Rectangles are cut to the frame."""
    x0, y0, x1, y1 = frame
    inset = 0.025 * max(x1 - x0, y1 - y0)
    for title, area in marked_regions(settings).items():
        if area == DEFECTS:
            continue
        corners = np.reshape(area, (-1, 2)).astype(float)
        if len(corners) > 2:
            outline = np.vstack([corners, corners[0]])
            x, y = corners[0]
        else:
            left, top, right, bottom = np.clip(corners - 0.5, (x0, y0), (x1, y1)).ravel().tolist()
            outline = keys.box(left, top, right, bottom)
            x = left + inset / 3
            y = bottom - inset if title == "Reference" else top + inset  # a region may be the reference too
        pane.lines += _outlined(outline[None], dashed=True)
        pane.labels.append(Label(x, y, title, "left", boxed=True))


def add_line(settings: MapSettings, pane: Pane, cell: float) -> None:
    """Draw the profile's line, with a bar at each end that is as wide as the strip which it averages."""
    if settings.line is None:
        return
    start, end = np.reshape(settings.line, (2, 2)).astype(float)
    course = (end - start) * pane.pixel_sides
    aside = LINE_HALF_WIDTH * cell * perpendicular(course) / np.linalg.norm(course) / pane.pixel_sides
    strokes = np.array([[start, end], [start - aside, start + aside], [end - aside, end + aside]])
    pane.lines += _outlined(strokes, _YELLOW)
    x, y = start
    pane.labels.append(Label(x, y, "0", boxed=True))
