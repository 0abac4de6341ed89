"""What a simulated image was made from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stemcore.data.columns import SITE_NAMES, XY
from stemcore.runtime.arrays import Floats, Ints, freeze_arrays

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Truth:
    """Holds the values that a simulated image was made from.

    Parameters
    ----------
    parameters : dict of str to float
        The true value of each parameter that has one, under the names of both presets.
    site : ndarray of int, shape (n,)
        Each column's site: 0 for A, or 1 for B.
    columns : ndarray, shape (n, 3)
        Each column's x and y in pixels, and its amplitude.
    """

    parameters: dict[str, float]
    site: Ints
    columns: Floats

    def __post_init__(self) -> None:
        freeze_arrays(self)

    def nearest(self, positions: Floats) -> Floats:
        """Find the true column at each estimated position.

        Parameters
        ----------
        positions : ndarray, shape (n, 2)
            x and y in pixels.

        Returns
        -------
        ndarray, shape (n, 3)
            The nearest true column's x, y and amplitude.
        """
        from scipy.spatial import KDTree

        _, rows = KDTree(self.columns[:, XY]).query(positions)
        return self.columns[rows]

    def table(self) -> "pd.DataFrame":
        """List the true columns.

        Returns
        -------
        pandas.DataFrame
            A row for each column, with its `site`, `x`, `y` and `amplitude`.
        """
        import pandas as pd

        x, y, amplitude = self.columns.T
        return pd.DataFrame({"site": np.array(SITE_NAMES)[self.site], "x": x, "y": y, "amplitude": amplitude})
