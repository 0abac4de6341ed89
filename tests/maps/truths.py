"""The true quantities of a simulated crystal, worked out one column at a time and apart from the product's formulas."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import stemcore
from stemcore.simulate.scene import PURE
from tests.maps.scenes import SEED


@cache
def mapped(seed=SEED, **changes):
    """Return the maps and the truth of a pure compound with every fault, unless it is changed."""
    image, truth = stemcore.simulate_image(replace(PURE, **{"side": 13} | changes), seed=seed)
    return stemcore.map_crystal(image, stemcore.locate_columns(image), jobs=1), truth


def true_table(maps, truth):
    """Return the truth for the rows of `maps.table()`, against the whole frame; NaN where a neighbour is missing."""
    table = maps.table()
    true = truth.columns[KDTree(truth.columns[:, :2]).query(table[["x", "y"]])[1]]
    keys = list(zip(table["site"], table["cell_i"], table["cell_j"], strict=True))
    positions = dict(zip(keys, true[:, :2], strict=True))
    is_b = (table["site"] == "B").to_numpy()
    design = np.column_stack([table[["cell_i", "cell_j"]], np.ones(len(table))])
    in_lattice = is_b & (table["flags"] == "").to_numpy()
    lattice = np.linalg.lstsq(design[in_lattice], true[in_lattice, :2], rcond=None)[0][:2]
    c_vector = maps.crystal.survey.c_axis(maps.settings).vector
    others = {"A": true[is_b], "B": true[~is_b]}
    trees = {site: KDTree(columns[:, :2]) for site, columns in others.items()}

    def beside(site, i, j, step):
        return np.array([positions.get(key, (np.nan, np.nan)) for key in ((site, i + step, j), (site, i, j + step))])

    rows = []
    for (site, i, j), (*position, height) in zip(keys, true, strict=True):
        distances, nearest = trees[site].query(position, k=4)
        around = others[site][nearest]
        if distances.max() >= np.linalg.norm(lattice[0]):
            around[:] = np.nan
        cage = around[:, :2]
        cage_heights = around[:, 2]
        centre = cage.mean(axis=0)
        if site == "A":  # its cell is its cage
            edges = np.sign((cage - centre) @ np.linalg.inv(lattice)).T @ (cage - centre) / 2
        else:
            edges = (beside(site, i, j, 1) - beside(site, i, j, -1)) / 2
        lengths = np.linalg.norm(edges, axis=1)
        (xx, xy), (yx, yy) = edges.T @ np.linalg.inv(lattice.T)
        row = {}
        row["displacement_x"], row["displacement_y"] = position - centre
        row["offset_x"], row["offset_y"] = cage_heights @ cage / cage_heights.sum() - centre
        row["spacing_1"], row["spacing_2"] = np.linalg.norm(beside(site, i, j, 1) - position, axis=1)
        row["ratio"] = lengths[c_vector] / lengths[1 - c_vector]
        row["strain_xx"] = xx - 1
        row["strain_yy"] = yy - 1
        row["strain_xy"] = (xy + yx) / 2
        row["rotation_deg"] = np.degrees(np.arctan2(yx - xy, xx + yy))
        row["height"] = height
        row["neighbour_height"] = cage_heights.mean()
        rows.append(row)
    return table[["site", "x", "y", "cell_i", "cell_j"]].join(pd.DataFrame(rows))


def wall_misses(maps, scene):
    """Return the distance in cells from the middle of each piece of the walls to the true boundary."""
    across = np.array([np.cos(np.radians(scene.boundary)), np.sin(np.radians(scene.boundary))])
    middles = np.vstack([wall.segments for wall in maps.crystal.segmentation().walls]).mean(axis=1)
    return np.abs((middles - (scene.size - 1) / 2) @ across) / scene.spacing


def displacement_scores(maps, truth):
    """Return each displacement's error over its sd, as (rows of the table, 2); NaN for a flagged column."""
    table = maps.table()
    true = true_table(maps, truth)
    names = ["displacement_x", "displacement_y"]
    scores = (table[names] - true[names]).to_numpy() / table[[f"{name}_sd" for name in names]].to_numpy()
    return np.where((table["flags"] == "").to_numpy()[:, None], scores, np.nan)
