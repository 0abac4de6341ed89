"""Give points their lattice indices, step by step between neighbours, so that bent rows do no harm."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from stemcore.locate.geometry import reduce_basis, shortest_edge
from stemcore.runtime.arrays import Flags, Floats, Ints, distinct_rows

# Of the shorter lattice vector: how far a neighbour may be from where it is expected. That allows for strain and
# bent rows, while a chance spot lands in such a disc in only one cell in eight.
STEP_TOLERANCE = 0.2
_VOTING_POINTS = 60  # enough for a lattice step to outvote chance ones; the cost is quadratic
_NOT_PARALLEL = 0.8  # a cosine: reduced lattice vectors are at least 60° apart, and this leaves room for noise


def basis_of_points(points: Floats) -> Floats | None:
    """The lattice that these points lie on, from the steps that recur between neighbours."""
    if len(points) < 4:
        return None
    sample = points[:: max(1, len(points) // 300)]
    distances, nearest = KDTree(points).query(sample, k=min(11, len(points)))
    around = points[nearest[:, 1:]] - sample[:, None]
    steps, voters = around.reshape(-1, 2), around[:: max(1, len(sample) // _VOTING_POINTS)].reshape(-1, 2)
    tree, radius = KDTree(steps), STEP_TOLERANCE * np.median(distances[:, 1])
    votes = KDTree(voters).query_ball_point(voters, radius, return_length=True)
    common = voters[(votes >= 0.5 * votes.max()) & (np.linalg.norm(voters, axis=1) > radius)]
    common = common[np.argsort(np.linalg.norm(common, axis=1))]
    if len(common) == 0:
        return None
    directions = common / np.linalg.norm(common, axis=1)[:, None]
    across = common[np.abs(directions @ directions[0]) < _NOT_PARALLEL]
    if len(across) == 0:
        return None
    vectors = np.array([common[0], across[0]])
    for _ in range(3):
        vectors = np.array([steps[near].mean(axis=0) for near in tree.query_ball_point(vectors, radius)])
    return reduce_basis(vectors)


def lattice_patches(points: Floats, vectors: Floats, most: int) -> list[tuple[Ints, Ints]]:
    """The largest connected pieces of lattice among the points, each as (rows of `points`, their cells).

    Only links that close a whole cell count, which chance neighbours in noise or glass seldom do.
    """
    count = len(points)
    if count < 4:
        return []
    found = KDTree(points).query(
        points[:, None] + vectors, distance_upper_bound=STEP_TOLERANCE * shortest_edge(vectors)
    )[1]
    # A missing neighbour is `count`, whose own neighbours are missing too.
    right, down = np.vstack([found, (count, count)]).T
    corner = np.flatnonzero((down[right] == right[down]) & (down[right] < count))
    starts = np.concatenate([corner, down[corner], corner, right[corner]])
    ends = np.concatenate([right[corner], right[down[corner]], down[corner], down[right[corner]]])
    links = sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))
    _, labels = csgraph.connected_components(links, directed=False)
    sizes = np.bincount(labels)
    patches = []
    for label in np.argsort(-sizes, kind="stable")[:most]:
        if sizes[label] >= 4:
            rows, cells = _walk(points, vectors, links, np.flatnonzero(labels == label))
            patches.append((rows, cells))
    return patches


def _walk(points: Floats, vectors: Floats, links: sparse.csr_array, members: Ints) -> tuple[Ints, Ints]:
    middle = members[np.argmin(np.linalg.norm(points[members] - points[members].mean(axis=0), axis=1))]
    rows, parent = csgraph.breadth_first_order(links, middle, directed=False)
    parent = np.where(parent < 0, np.arange(len(points)), parent)
    cells = np.rint((points - points[parent]) @ np.linalg.inv(vectors)).astype(np.int64)
    # Sum the steps back to the root by doubling the jump each time.
    while (parent != parent[parent]).any():
        cells, parent = cells + cells[parent], parent[parent]
    # Round a dislocation two points can reach one cell; the one nearer the middle keeps it.
    rows = rows[first_in_each_cell(cells[rows])]
    return rows, cells[rows]


def first_in_each_cell(cells: Ints) -> Flags:
    first = np.zeros(len(cells), bool)
    first[distinct_rows(cells)[0]] = True
    return first


def fractional_indices(points: Floats, known: Floats, known_cells: Ints, vectors: Floats) -> Floats:
    """Lattice coordinates of `points`, measured from the few nearest points whose coordinates are known."""
    _, nearest = KDTree(known).query(points, k=min(4, len(known)))
    return np.median(known_cells[nearest] + (points[:, None] - known[nearest]) @ np.linalg.inv(vectors), axis=1)
