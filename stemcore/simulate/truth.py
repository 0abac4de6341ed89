"""What a simulated image was made from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stemcore.arrays import Floats, Ints
from stemcore.columns import SITE_NAMES

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Truth:
    parameters: dict[str, float]  # under the names of both presets
    site: Ints
    columns: Floats  # x, y, amplitude

    def nearest(self, positions: Floats) -> Floats:
        """The true column at each of these estimated positions."""
        from scipy.spatial import KDTree

        return self.columns[KDTree(self.columns[:, :2]).query(positions)[1]]

    def table(self) -> "pd.DataFrame":
        import pandas as pd

        x, y, amplitude = self.columns.T
        return pd.DataFrame({"site": np.array(SITE_NAMES)[self.site], "x": x, "y": y, "amplitude": amplitude})
