"""Nearest neighbours among a frame's columns."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import spatial

from stemcore.runtime.parallel import allowed_threads

_WORTH_SHARING = 5000  # coordinates


class KDTree(spatial.KDTree):
    """Columns are spread evenly, so it need not be balanced. Long queries use the threads that the caller allows."""

    def __init__(self, points: ArrayLike) -> None:
        super().__init__(points, balanced_tree=False)

    def query(self, points: ArrayLike, k: Any = 1, **options: Any) -> Any:
        return super().query(points, k, workers=allowed_threads() if np.size(points) > _WORTH_SHARING else 1, **options)
