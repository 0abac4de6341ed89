"""The files that an analysis is shared as. The dashboard's downloads and `stemcore fit` both come from here."""

import io
from collections.abc import Callable
from functools import partial

import numpy as np

from stemcore.analysis import Analysis
from stemcore.io.files import csv_bytes
from stemcore.io.saved import SUFFIX, analysis_bytes
from stemcore.models.parameters import PARAMETERS
from stemcore.models.posterior import Posterior
from stemcore.version import __version__

REPORT = "report.html"
SAVED = f"analysis{SUFFIX}"


def exports(analysis: Analysis) -> dict[str, Callable[[], bytes]]:
    """File names, each with the function that builds its content."""
    builders: dict[str, Callable[[], bytes]] = {
        "summary.csv": lambda: csv_bytes(analysis.summary()),
        "columns.csv": lambda: csv_bytes(analysis.column_table()),
        SAVED: partial(analysis_bytes, analysis),
        REPORT: partial(_report_bytes, analysis),
    }
    return builders | {
        f"chains_{model}.nc": partial(netcdf_bytes, posterior) for model, posterior in analysis.posteriors.items()
    }


def _report_bytes(analysis: Analysis) -> bytes:
    from stemcore.report.html import report_html

    return report_html(analysis).encode(errors="replace")


def netcdf_bytes(posterior: Posterior) -> bytes:
    """The global parameters' draws, laid out as ArviZ expects."""
    import h5netcdf

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        group = file.create_group("posterior")
        group.attrs.update(inference_library="stemcore", inference_library_version=__version__, model=posterior.model)
        group.dimensions = dict(zip(("chain", "draw"), posterior.draws["alpha1"].shape, strict=True))
        for name, dimension in group.dimensions.items():
            group.create_variable(name, (name,), data=np.arange(dimension.size))
        for name, draws in posterior.draws.items():
            variable = group.create_variable(name, ("chain", "draw"), data=draws)
            variable.attrs.update(units=PARAMETERS[name].unit or "1", long_name=PARAMETERS[name].meaning)
    return buffer.getvalue()
