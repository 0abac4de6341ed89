"""The true quantities of a simulated crystal, worked out one column at a time and apart from the product's formulas."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.spatial import KDTree

import stemcore
from stemcore.simulate.scene import PURE


@cache
def mapped(seed=0, **changes):
    """A pure compound with every fault, unless it is changed."""
    image, truth = stemcore.simulate_image(replace(PURE, **{"side": 13} | changes), seed=seed)
    return stemcore.map_crystal(image, stemcore.locate_columns(image), jobs=1), truth


def true_table(maps, truth):
    """For the rows of `maps.table()`, against the whole frame; NaN where a neighbour is not in the table."""
    table = maps.table()
    true = truth.columns[KDTree(truth.columns[:, :2]).query(table[["x", "y"]])[1]]
    known = dict(zip(zip(table["site"], table["cell_i"], table["cell_j"], strict=True), true, strict=True))
    is_b, missing, rows = (table["site"] == "B").to_numpy(), np.full(3, np.nan), []
    design = np.column_stack([table[["cell_i", "cell_j"]], np.ones(len(table))])
    lattice = np.linalg.lstsq(design[is_b], true[is_b, :2], rcond=None)[0][:2]
    c_vector = maps.crystal.survey.c_axis(maps.crystal.settings).vector
    others = {"A": true[is_b], "B": true[~is_b]}
    trees = {site: KDTree(columns[:, :2]) for site, columns in others.items()}
    for (site, i, j), own in known.items():
        distances, nearest = trees[site].query(own[:2], k=4)
        around = others[site][nearest] + (0 if distances.max() < np.linalg.norm(lattice[0]) else np.nan)
        ahead, behind = (
            np.array([known.get((site, i + step, j), missing), known.get((site, i, j + step), missing)])[:, :2]
            for step in (1, -1)
        )
        edges = (ahead - behind) / 2
        if site == "A":  # its cell is its cage
            cage = around[:, :2] - around[:, :2].mean(axis=0)
            edges = np.sign(cage @ np.linalg.inv(lattice)).T @ cage / 2
        lengths = np.linalg.norm(edges, axis=1)
        (xx, xy), (yx, yy) = edges.T @ np.linalg.inv(lattice.T)
        (first, second), centre = np.linalg.norm(ahead - own[:2], axis=1), around[:, :2].mean(axis=0)
        pairs = {"displacement": own[:2] - centre, "offset": around[:, 2] @ around[:, :2] / around[:, 2].sum() - centre}
        rows.append(
            {f"{name}_{axis}": pair[k] for name, pair in pairs.items() for k, axis in enumerate("xy")}
            | {"spacing_1": first, "spacing_2": second, "ratio": lengths[c_vector] / lengths[1 - c_vector]}
            | {"strain_xx": xx - 1, "strain_yy": yy - 1, "strain_xy": (xy + yx) / 2}
            | {"rotation_deg": np.degrees(np.arctan2(yx - xy, xx + yy))}
            | {"height": own[2], "neighbour_height": around[:, 2].mean()}
        )
    return table[["site", "x", "y", "cell_i", "cell_j"]].join(type(table)(rows))


def wall_misses(maps, scene):
    """In cells, from the middle of each piece of the walls to the true boundary."""
    across = np.array([np.cos(np.radians(scene.boundary)), np.sin(np.radians(scene.boundary))])
    middles = np.vstack([wall.segments for wall in maps.segmentation().walls]).mean(axis=1)
    return np.abs((middles - (scene.size - 1) / 2) @ across) / scene.spacing


def displacement_scores(maps, truth):
    """(rows of the table, 2): each error over its sd; NaN for a flagged column."""
    table, true, names = maps.table(), true_table(maps, truth), ["displacement_x", "displacement_y"]
    scores = (table[names] - true[names]).to_numpy() / table[[f"{name}_sd" for name in names]].to_numpy()
    return np.where((table["flags"] == "").to_numpy()[:, None], scores, np.nan)
