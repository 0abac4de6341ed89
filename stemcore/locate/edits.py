"""A user's corrections to single columns, and to the cell and its sites."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from stemcore.data.columns import AMPLITUDE, SITE_NAMES, XY, A, B, Columns, Status, widths_of
from stemcore.data.image import Image, Region, nan_at_gaps
from stemcore.locate.arrange import Grains, arrange, rearrange
from stemcore.locate.geometry import HALVES, PARITIES, distances_to, nearest_distance
from stemcore.locate.grains import Grain
from stemcore.locate.occupancy import fit_sites
from stemcore.locate.refine import fit_columns, fit_reach, weighted_centres
from stemcore.locate.sites import CLOSEST_SITES, Sites
from stemcore.locate.square_pixels import fits_in_image, on_square_pixels
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

_SIGNIFICANT = 5.0  # standard errors of the new site's usual height


def choose_sites(columns: Columns, *names: str) -> Columns:
    """Rename the sites, for instance so that the paper's model takes another two.

    Parameters
    ----------
    columns : Columns
        The result of `locate_columns` or `read_columns`.
    *names : str
        The present names of the sites that are to be called A, B and so on. The others follow in their order.

    Returns
    -------
    Columns
        The same columns under the new names, with their neighbours found again.

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7))
    >>> stemcore.choose_sites(stemcore.locate_columns(image), "B", "A").n_b
    36
    """
    known = SITE_NAMES[: columns.site_count]
    if len(set(names)) < len(names) or not set(names) <= set(known):
        raise InputError(
            f"The sites {','.join(map(str, names))} are not different ones of {', '.join(known)}; choose from those."
        )
    new_order = [*names, *(name for name in SITE_NAMES if name not in names)]
    if tuple(new_order) == SITE_NAMES:
        return columns
    new_labels = np.array([new_order.index(name) for name in SITE_NAMES])
    return rearrange(columns, new_labels[columns.site], "renamed")


def swap_sites(columns: Columns) -> Columns:
    """Exchange the labels A and B."""
    site = columns.site.copy()
    site[columns.site == A] = B
    site[columns.site == B] = A
    return rearrange(columns, site, "swapped")


def remove_site(columns: Columns, site: int) -> Columns:
    """Remove every column of one site. The later sites move up by one letter."""
    if columns.site_count == 1:
        raise InputError("That is the only site; add another before you remove it.")
    kept = columns.site != site
    labels = np.where(columns.site > site, columns.site - 1, columns.site)
    grains = Grains(columns.grain[kept], columns.grain_vectors)
    history = (*columns.history, "cell")
    fits = columns.fits[kept]
    return arrange(labels[kept], fits, columns.status[kept], history, columns.notes, grains, columns.pixel_sides)


def grains_of(columns: Columns) -> list[Grain]:
    """Rebuild the grains of located columns in square pixels, with the cells' origins at the `anchor` columns."""
    positions = columns.positions * columns.pixel_sides
    grains = []
    for number, vectors in enumerate(columns.grain_vectors * columns.pixel_sides):
        anchors = columns.measured & (columns.site == columns.anchor) & (columns.grain == number)
        grains.append(Grain(positions[anchors], columns.cells[anchors], vectors, np.ones(anchors.sum())))
    return grains


def add_site(image: Image, columns: Columns, step: tuple[float, float]) -> Columns:
    """Add a site at this step in pixels from the largest grain's `anchor` columns, and fit its columns."""
    new_site = columns.site_count
    if new_site == len(SITE_NAMES):
        raise InputError(f"There are already {new_site} sites, which is the limit; remove one first.")
    sides = columns.pixel_sides
    vectors = columns.square_vectors
    fraction = np.array(step) @ np.linalg.inv(columns.lattice_vectors_px)
    fits_of_sites = [columns.fits[columns.measured & (columns.site == site)] for site in range(columns.site_count)]
    heights = np.array([np.nanmedian(fits[:, AMPLITUDE]) for fits in fits_of_sites])
    widths = np.array([np.nanmedian(widths_of(fits)) for fits in fits_of_sites])
    to_nearest_site = min(nearest_distance(vectors, fraction - other) for other in columns.fractions)
    if to_nearest_site < CLOSEST_SITES * widths.min():
        raise InputError(
            "There is already a site there, or too near to be told apart; choose another place in the cell."
        )

    sites = Sites(
        np.vstack([columns.fractions, fraction]), np.append(heights, heights.min() / 2), np.append(widths, widths.min())
    )
    fitted = fit_sites(on_square_pixels(nan_at_gaps(image), sides), grains_of(columns), sites, np.empty((0, 2)))
    fitted = fitted._replace(fits=fits_in_image(fitted.fits, sides))
    new = fitted.site == new_site
    if not fitted.signal_to_noise[new_site] * np.sqrt(new.sum()) > _SIGNIFICANT:
        raise InputError("The image shows no columns there, even on average; choose a bright spot of the mean cell.")
    # The new columns take the place of spots that were off the lattice until now.
    is_apart = distances_to(columns.positions, fitted.fits[new, XY]) > widths.min()
    kept = (columns.status != Status.OFF_LATTICE) | is_apart
    return arrange(
        np.append(columns.site[kept], fitted.site[new]),
        np.vstack([columns.fits[kept], fitted.fits[new]]),
        np.append(columns.status[kept], fitted.status[new]),
        (*columns.history, "cell"),
        columns.notes,
        Grains(np.append(columns.grain[kept], fitted.grain[new]), columns.grain_vectors),
        sides,
    )


def double_cell(columns: Columns, way: int) -> Columns:
    """Split every site in two, by one of PARITIES. In each grain, the half with the brighter A keeps its labels."""
    count = columns.site_count
    if 2 * count > len(SITE_NAMES):
        raise InputError(f"That would make {2 * count} sites and the limit is {len(SITE_NAMES)}; remove some first.")
    is_second_half = columns.cells @ PARITIES[way] % 2 == 1
    for grain in range(columns.grain_count):
        in_grain = columns.grain == grain
        a_columns = in_grain & columns.measured & (columns.site == A)
        excess = columns.fits[:, AMPLITUDE] - np.nanmean(columns.fits[a_columns, AMPLITUDE])
        if np.nansum(excess[a_columns & is_second_half]) > 0:
            is_second_half[in_grain] = ~is_second_half[in_grain]
    site = np.where(is_second_half, columns.site + count, columns.site)
    grains = Grains(columns.grain, HALVES[way] @ columns.grain_vectors)
    history = (*columns.history, "cell")
    return arrange(site, columns.fits, columns.status, history, columns.notes, grains, columns.pixel_sides)


def remove_columns(columns: Columns, rows: ArrayLike) -> Columns:
    """Mark the columns in these rows as removed by the user."""
    status = columns.status.copy()
    status[np.asarray(rows, int)] = Status.REMOVED
    return rearrange(replace(columns, status=status), columns.site, "removed")


def add_column(image: Image, columns: Columns, x: float, y: float) -> Columns:
    """Fit a column near (x, y), and add it. Its site follows from where it lies in the cell."""
    start = np.array([[x, y]], float)
    measured = columns.positions[columns.measured]
    reach = fit_reach(measured)
    where = f"({x:.0f}, {y:.0f})"
    if not Region.within(image, None).holds(start, reach).all():
        raise InputError(f"{where} is outside the image or too near its edge; choose a column further in.")
    nearest = np.linalg.norm(measured - start, axis=1).argmin()
    grain = columns.grain[columns.measured][nearest]
    site = int(np.argmin([_distance_to_site(columns, grain, site, start) for site in range(columns.site_count)]))

    width = float(np.nanmedian(widths_of(columns.fits[columns.measured & (columns.site == site)])))
    start = weighted_centres(image.filled, start, reach, disc=True)
    (fit,) = fit_columns(image.filled, start, reach, width, disc=True)
    if np.isnan(fit[AMPLITUDE]):
        raise InputError(f"No column could be fitted near {where}; choose the middle of a bright spot.")
    is_replaced = np.linalg.norm(columns.positions - fit[XY], axis=1) < reach
    if (is_replaced & (columns.status == Status.USED)).any():
        raise InputError(f"The column near {where} is already in use; choose one that was missed.")
    kept = ~is_replaced
    grown = arrange(
        np.append(columns.site[kept], site),
        np.vstack([columns.fits[kept], fit]),
        np.append(columns.status[kept], Status.USED),
        (*columns.history, "added"),
        columns.notes,
        Grains(np.append(columns.grain[kept], grain), columns.grain_vectors),
        columns.pixel_sides,
    )
    if grown.status[-1] == Status.OFF_LATTICE:
        raise InputError(f"The spot near {where} is not on a {SITE_NAMES[site]} site of this lattice; choose another.")
    return grown


def _distance_to_site(columns: Columns, grain: int, site: int, point: Floats) -> float:
    """Return how far a point is from the lattice that runs through the nearest column of this grain and site."""
    steps = point - columns.positions[columns.measured & (columns.site == site) & (columns.grain == grain)]
    if len(steps) == 0:
        return np.inf
    vectors = columns.grain_vectors[grain]
    indices = steps[np.linalg.norm(steps, axis=1).argmin()] @ np.linalg.inv(vectors)
    return float(np.linalg.norm((indices - np.rint(indices)) @ vectors * columns.pixel_sides))
