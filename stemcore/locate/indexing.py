"""Give points their lattice indices, step by step between neighbours, so that bent rows do no harm."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from stemcore.data.columns import affine_lattice
from stemcore.locate.geometry import reduce_basis, shortest_edge
from stemcore.runtime.arrays import Flags, Floats, Ints, distinct_rows

# Of the shorter lattice vector: how far a neighbour may be from where it is expected. That allows for strain and
# bent rows, while a chance spot lands in such a disc in only one cell in eight.
STEP_TOLERANCE = 0.2
_VOTING_POINTS = 60  # enough for a lattice step to outvote chance ones; the cost is quadratic
_NOT_PARALLEL = 0.8  # a cosine: reduced lattice vectors are at least 60° apart, and this leaves room for noise


class Patch(NamedTuple):
    """A patch is a connected piece of lattice among some points."""

    rows: Ints  # of the points
    cells: Ints  # their lattice indices


def basis_of_points(points: Floats) -> Floats | None:
    """Find the lattice that points lie on, if any, from the steps that recur between neighbours."""
    if len(points) < 4:
        return None
    sample = points[:: max(1, len(points) // 300)]
    ranks = range(2, min(11, len(points)) + 1)  # the nearest point is the point itself
    distances, neighbours = KDTree(points).query(sample, k=list(ranks))
    radius = STEP_TOLERANCE * np.median(distances.min(axis=1))
    steps_of_each = points[neighbours] - sample[:, None]

    voters = steps_of_each[:: max(1, len(sample) // _VOTING_POINTS)].reshape(-1, 2)
    votes = KDTree(voters).query_ball_point(voters, radius, return_length=True)
    common = voters[(votes >= 0.5 * votes.max()) & (np.linalg.norm(voters, axis=1) > radius)]
    if len(common) == 0:
        return None
    common = common[np.argsort(np.linalg.norm(common, axis=1))]
    directions = common / np.linalg.norm(common, axis=1)[:, None]
    across = common[np.abs(directions @ directions[0]) < _NOT_PARALLEL]
    if len(across) == 0:
        return None

    # The shortest steps in two directions are refined by a mean shift.
    vectors = np.array([common[0], across[0]])
    steps = steps_of_each.reshape(-1, 2)
    tree = KDTree(steps)
    for _ in range(3):
        vectors = np.array([steps[near].mean(axis=0) for near in tree.query_ball_point(vectors, radius)])
    return reduce_basis(vectors)


def lattice_patches(points: Floats, vectors: Floats, most: int) -> list[Patch]:
    """Find the largest connected pieces of this lattice among the points.

    Only links that close a whole cell count, which chance neighbours in noise or glass seldom do.
    """
    if len(points) < 4:
        return []
    links = _edges_of_closed_cells(points, vectors)
    _, labels = csgraph.connected_components(links, directed=False)
    sizes = np.bincount(labels)
    largest = np.argsort(-sizes, kind="stable")[:most]
    return [_walk(points, vectors, links, np.flatnonzero(labels == label)) for label in largest if sizes[label] >= 4]


def _edges_of_closed_cells(points: Floats, vectors: Floats) -> sparse.csr_array:
    """Return the graph of the edges of every cell that has a point at all four corners."""
    count = len(points)
    tolerance = STEP_TOLERANCE * shortest_edge(vectors)
    _, neighbours = KDTree(points).query(points[:, None] + vectors, distance_upper_bound=tolerance)
    # A missing neighbour is `count`, whose own neighbours are missing too.
    right, down = np.vstack([neighbours, (count, count)]).T
    corner = np.flatnonzero((down[right] == right[down]) & (down[right] < count))
    opposite = down[right[corner]]
    starts = np.concatenate([corner, down[corner], corner, right[corner]])
    ends = np.concatenate([right[corner], opposite, down[corner], opposite])
    return sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))


def _walk(points: Floats, vectors: Floats, links: sparse.csr_array, members: Ints) -> Patch:
    """Index one connected piece by walking outwards from its middle."""
    from_centre = np.linalg.norm(points[members] - points[members].mean(axis=0), axis=1)
    rows, parent = csgraph.breadth_first_order(links, members[from_centre.argmin()], directed=False)
    parent = np.where(parent < 0, np.arange(len(points)), parent)
    cells = np.rint((points - points[parent]) @ np.linalg.inv(vectors)).astype(np.int64)
    # Sum the steps back to the root by doubling the jump each time.
    while (parent != parent[parent]).any():
        cells = cells + cells[parent]
        parent = parent[parent]
    # Round a dislocation two points can reach one cell; the one nearer the middle keeps it.
    rows = rows[first_in_each_cell(cells[rows])]
    return Patch(rows, cells[rows])


def first_in_each_cell(cells: Ints) -> Flags:
    """Mark the first of each set of equal rows."""
    firsts, _ = distinct_rows(cells)
    is_first = np.zeros(len(cells), bool)
    is_first[firsts] = True
    return is_first


def lattice_vectors(cells: Ints, points: Floats) -> Floats:
    """Fit two lattice vectors to indexed points by least squares."""
    return affine_lattice(cells, points)[1:]


def fractional_indices(points: Floats, known: Floats, known_cells: Ints, vectors: Floats) -> Floats:
    """Return the lattice coordinates of `points`, measured from the few nearest points whose cells are known."""
    _, nearest = KDTree(known).query(points, k=min(4, len(known)))
    steps = (points[:, None] - known[nearest]) @ np.linalg.inv(vectors)
    return np.median(known_cells[nearest] + steps, axis=1)
