"""The types for which the paper's sampler is compiled."""

from typing import Any

import numpy as np


def update_types() -> tuple[Any, Any]:
    """numba's types of a generator and of a chain, found without running a kernel."""
    import numba

    from stemcore.infer.settings import FitSettings
    from stemcore.paper import correlation
    from stemcore.paper.kernels import records
    from stemcore.paper.pixels import WindowPixels
    from stemcore.paper.priors import make_priors

    cells, vector, table = np.zeros((1, 2), np.int64), np.arange(2.0), np.eye(2)
    site = WindowPixels(np.zeros((2, 3, 3)), table, 1).as_site(table)
    layout = correlation.make_links(cells, table), correlation.lay_out(cells, table, dense=False)
    priors = make_priors([vector, vector], 0.0, 1.0, FitSettings())
    steps = np.zeros(1, records.PROPOSAL), np.zeros(1, records.COLUMN_STEP)
    chain = records.Chain(vector, (site, site), *layout, table, vector, priors, *steps)
    return numba.typeof(np.random.default_rng(0)), numba.typeof(chain)
