"""A user's corrections to single columns, and to the cell and its sites."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, SITE_NAMES, A, Columns, Status, widths_of
from stemcore.data.image import Image, Region, nan_at_gaps
from stemcore.locate.arrange import Grains, arrange, rearrange
from stemcore.locate.fitting import fit_sites
from stemcore.locate.geometry import HALVES, PARITIES, nearest_distance
from stemcore.locate.grains import Grain
from stemcore.locate.refine import fit_columns, fit_reach, weighted_centres
from stemcore.locate.sites import Sites
from stemcore.runtime.errors import InputError

_SIGNIFICANT = 5.0  # standard errors of the new site's usual height
_CLOSEST_SITE = 1.7  # widths


def choose_sites(columns: Columns, *names: str) -> Columns:
    """Rename the sites, for instance so that the paper's model takes another two.

    Parameters
    ----------
    columns
        From `locate_columns` or `read_columns`.
    *names
        The present names of the sites that are to be called A, B and so on. The others follow in their order.

    Returns
    -------
    Columns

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
    order = [*map(SITE_NAMES.index, names), *(site for site, name in enumerate(SITE_NAMES) if name not in names)]
    return columns if order == sorted(order) else rearrange(columns, np.argsort(order)[columns.site], "renamed")


def remove_site(columns: Columns, site: int) -> Columns:
    """The later sites move up."""
    if columns.site_count == 1:
        raise InputError("That is the only site; add another before you remove it.")
    kept, grains = columns.site != site, columns.lattices[:, 1:]
    labels, history = (columns.site - (columns.site > site))[kept], (*columns.history, "cell")
    return arrange(
        labels, columns.fits[kept], columns.status[kept], history, columns.notes, Grains(columns.grain[kept], grains)
    )


def grains_of(columns: Columns) -> list[Grain]:
    anchors = [
        columns.measured & (columns.site == columns.anchor) & (columns.grain == k) for k in range(columns.grain_count)
    ]
    return [
        Grain(columns.positions[at], columns.cells[at], lattice[1:], np.ones(at.sum()))
        for at, lattice in zip(anchors, columns.lattices, strict=True)
    ]


def add_site(image: Image, columns: Columns, step: tuple[float, float]) -> Columns:
    """At this step in pixels from the largest grain's `anchor` columns."""
    vectors, count = columns.lattice_vectors_px, columns.site_count
    fraction, own = (
        np.array(step) @ np.linalg.inv(vectors),
        [columns.fits[columns.measured & (columns.site == k)] for k in range(count)],
    )
    heights, widths = np.array([(np.nanmedian(fits[:, AMPLITUDE]), np.nanmedian(widths_of(fits))) for fits in own]).T
    if count == len(SITE_NAMES):
        raise InputError(f"There are already {count} sites, which is the limit; remove one first.")
    if min(nearest_distance(vectors, fraction - other) for other in columns.fractions) < _CLOSEST_SITE * widths.min():
        raise InputError(
            "There is already a site there, or too near to be told apart; choose another place in the cell."
        )
    sites = Sites(
        np.vstack([columns.fractions, fraction]), np.append(heights, heights.min() / 2), np.append(widths, widths.min())
    )
    site, fits, status, grain, clearness = fit_sites(nan_at_gaps(image), grains_of(columns), sites, np.empty((0, 2)))
    new = site == count
    if not clearness[count] * np.sqrt(new.sum()) > _SIGNIFICANT:
        raise InputError("The image shows no columns there, even on average; choose a bright spot of the mean cell.")
    kept = (columns.status != Status.OFF_LATTICE) | (KDTree(fits[new, :2]).query(columns.positions)[0] > widths.min())
    pairs = zip((columns.site, columns.fits, columns.status, columns.grain), (site, fits, status, grain), strict=True)
    site, fits, status, grain = (np.concatenate([old[kept], more[new]]) for old, more in pairs)
    return arrange(
        site, fits, status, (*columns.history, "cell"), columns.notes, Grains(grain, columns.lattices[:, 1:])
    )


def double_cell(columns: Columns, way: int) -> Columns:
    """Every site becomes two, by one of PARITIES. In each grain, the half with the brighter A comes first."""
    count, odd = columns.site_count, columns.cells @ PARITIES[way] % 2
    if 2 * count > len(SITE_NAMES):
        raise InputError(f"That would make {2 * count} sites and the limit is {len(SITE_NAMES)}; remove some first.")
    for grain in range(columns.grain_count):
        at = columns.measured & (columns.site == A) & (columns.grain == grain)
        heights = columns.fits[at, AMPLITUDE] - np.nanmean(columns.fits[at, AMPLITUDE])
        odd[columns.grain == grain] ^= np.nansum(heights * odd[at]) > 0
    grains = Grains(columns.grain, HALVES[way] @ columns.lattices[:, 1:])
    return arrange(
        columns.site + count * odd, columns.fits, columns.status, (*columns.history, "cell"), columns.notes, grains
    )


def swap_sites(columns: Columns) -> Columns:
    return rearrange(columns, np.where(columns.site < 2, 1 - columns.site, columns.site), "swapped")


def remove_columns(columns: Columns, rows: ArrayLike) -> Columns:
    status = columns.status.copy()
    status[np.asarray(rows, int)] = Status.REMOVED
    return rearrange(replace(columns, status=status), columns.site, "removed")


def add_column(image: Image, columns: Columns, x: float, y: float) -> Columns:
    """Fit a column near (x, y). Its site type follows from where it lies in the cell."""
    start, used = np.array([[x, y]], float), columns.positions[columns.measured]
    reach = fit_reach(used)
    where = f"({x:.0f}, {y:.0f})"
    if not Region.within(image, None).holds(start, reach)[0]:
        raise InputError(f"{where} is outside the image or too near its edge; choose a column further in.")
    grain, misses = columns.grain[columns.measured][np.linalg.norm(used - start, axis=1).argmin()], []
    vectors = columns.lattices[grain, 1:]
    for site in range(columns.site_count):
        steps = start - columns.positions[columns.measured & (columns.site == site) & (columns.grain == grain)]
        indices = steps[np.argsort(np.linalg.norm(steps, axis=1))[:1]] @ np.linalg.inv(vectors)
        misses.append(np.linalg.norm((indices - np.rint(indices)) @ vectors, axis=1).min(initial=np.inf))
    kind = int(np.argmin(misses))
    width = float(np.nanmedian(widths_of(columns.fits[columns.measured & (columns.site == kind)])))
    start = weighted_centres(image.filled, start, reach, disc=True)
    fit = fit_columns(image.filled, start, reach, width, disc=True)
    if np.isnan(fit[0, AMPLITUDE]):
        raise InputError(f"No column could be fitted near {where}; choose the middle of a bright spot.")
    replaced = np.linalg.norm(columns.positions - fit[0, :2], axis=1) < reach
    if (replaced & (columns.status == Status.USED)).any():
        raise InputError(f"The column near {where} is already in use; choose one that was missed.")
    kept = ~replaced
    grown = arrange(
        np.append(columns.site[kept], kind),
        np.vstack([columns.fits[kept], fit]),
        np.append(columns.status[kept], Status.USED),
        (*columns.history, "added"),
        columns.notes,
        Grains(np.append(columns.grain[kept], grain), columns.lattices[:, 1:]),
    )
    if grown.status[-1] == Status.OFF_LATTICE:
        raise InputError(f"The spot near {where} is not on a {SITE_NAMES[kind]} site of this lattice; choose another.")
    return grown
