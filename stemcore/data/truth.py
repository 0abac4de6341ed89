"""What a simulated image was made from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stemcore.data.columns import SITE_NAMES
from stemcore.runtime.arrays import Floats, Ints, freeze_arrays

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Truth:
    parameters: dict[str, float]  # under the names of both presets
    site: Ints
    columns: Floats  # x, y, amplitude

    def __post_init__(self) -> None:
        freeze_arrays(self)

    def nearest(self, positions: Floats) -> Floats:
        """The true column at each of these estimated positions."""
        from scipy.spatial import KDTree

        return self.columns[KDTree(self.columns[:, :2]).query(positions)[1]]

    def table(self) -> "pd.DataFrame":
        import pandas as pd

        x, y, amplitude = self.columns.T
        return pd.DataFrame({"site": np.array(SITE_NAMES)[self.site], "x": x, "y": y, "amplitude": amplitude})
