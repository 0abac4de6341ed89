"""The image with a mark on each column, to be worked on."""

import numpy as np

from stemcore.data.columns import REASONS, SITE_NAMES, Columns, Status
from stemcore.data.image import Image, Region
from stemcore.data.pixels import sides_of
from stemcore.data.truth import Truth
from stemcore.locate.boundaries import boundaries_of
from stemcore.locate.geometry import cell_size
from stemcore.present.maps.sheet import Dots, Hover, Lines, Pane, Sheet
from stemcore.present.plots.cell import mean_cell_image
from stemcore.present.plots.picture import make_backdrop
from stemcore.present.plots.style import ALERT, NEUTRAL, SITE_COLOURS, SITE_SYMBOLS
from stemcore.runtime.arrays import Floats
from stemcore.runtime.memory import remembered

_DOT = 0.1  # of a cell
_WHERE = "<br>x %{x:.2f}, y %{y:.2f}"


def columns_sheet(
    image: Image, region: Region, columns: Columns | None, truth: Truth | None, contrast: tuple[float, float]
) -> Sheet:
    """Draw the image with its columns. Where the whole image must be binned, its region is shown more finely."""
    backdrop = remembered(image, contrast, lambda: make_backdrop(image, None, contrast))
    x0, y0, x1, y1 = backdrop.view
    pane = Pane((x0, y0, x1, y1), pixel_sides=sides_of(image.pixel_size_nm), backdrop=backdrop)
    if backdrop.binning > 1 and region != backdrop.region:
        pane.inset = remembered(image, (region, contrast), lambda: make_backdrop(image, region, contrast))
    if columns is None:
        return Sheet("", pane)
    radius = _DOT * cell_size(columns.lattice_vectors_px)
    points = columns.positions
    if truth:
        pane.dots.append(Dots(truth.columns[:, :2], "#B0B0B0", "circle-open", "Truth", 2 * radius))
    for site in range(columns.site_count):
        own = points[columns.measured & (columns.site == site)]
        pane.dots.append(Dots(own, SITE_COLOURS[site], SITE_SYMBOLS[site], f"{SITE_NAMES[site]} columns", radius))
        pane.hovers.append(_hover(own, SITE_NAMES[site]))
    is_vacant = columns.status == Status.VACANCY
    for chosen, symbol, name in (
        (is_vacant, "square-open", "Vacancy"),
        (~columns.measured & ~is_vacant, "x", "Left out"),
    ):
        if chosen.any():
            pane.dots.append(Dots(points[chosen], ALERT, symbol, name, 1.3 * radius))
    for status in np.unique(columns.status[~columns.measured]):
        why = "Vacancy" if status == Status.VACANCY else f"Left out: {REASONS[status]}"
        pane.hovers.append(_hover(points[columns.status == status], why))
    if boundaries := boundaries_of(columns):
        pane.lines.append(Lines(np.vstack([boundary.segments for boundary in boundaries]), ALERT, 3))
    return Sheet("", pane)


def _hover(points: Floats, text: str) -> Hover:
    return Hover(points, np.empty((len(points), 0)), text + _WHERE)


def cell_sheet(image: Image, columns: Columns) -> tuple[Sheet, Floats]:
    """Draw the mean cell with its sites.

    Also return the origin and the scale, as (2, 2), that take a point of the sheet to a step in the image's pixels.
    """
    cell = mean_cell_image(image, columns)
    backdrop = make_backdrop(Image(cell.values), None, (0, 100))
    x0, y0, x1, y1 = backdrop.view
    pane = Pane((x0, y0, x1, y1), pixel_sides=sides_of(image.pixel_size_nm), backdrop=backdrop)
    pane.lines.append(Lines((cell.outline[None] - cell.origin) / cell.step, NEUTRAL, 1.5))
    for site, places in enumerate(cell.sites):
        pane.dots.append(
            Dots((places - cell.origin) / cell.step, SITE_COLOURS[site], SITE_SYMBOLS[site], SITE_NAMES[site], 2)
        )
    return Sheet("", pane), np.array([cell.origin, (cell.step, cell.step)])
