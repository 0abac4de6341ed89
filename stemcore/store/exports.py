"""The files that an analysis is shared as. The dashboard's downloads and `stemcore fit` both come from here."""

import io
import json
from collections.abc import Callable
from functools import partial

import numpy as np

from stemcore.diagnostics.doubts import doubts
from stemcore.diagnostics.finding import finding
from stemcore.diagnostics.verdict import verdict_of
from stemcore.models.parameters import PARAMETERS
from stemcore.models.posterior import Posterior
from stemcore.models.result import Result
from stemcore.models.settings import MODELS
from stemcore.runtime.files import csv_bytes
from stemcore.store.saved import SUFFIX, analysis_bytes
from stemcore.version import __version__

REPORT = "report.html"
RESULT = "result.json"
SAVED = f"analysis{SUFFIX}"
FILE_NAMES = ("summary.csv", "columns.csv", RESULT, SAVED, REPORT, *(f"chains_{model}.nc" for model in MODELS))


def exports(result: Result) -> dict[str, Callable[[], bytes]]:
    """File names, each with the function that builds its content."""
    builders: dict[str, Callable[[], bytes]] = {
        "summary.csv": lambda: csv_bytes(result.summary()),
        "columns.csv": lambda: csv_bytes(result.column_table()),
        RESULT: partial(_result_bytes, result),
        SAVED: partial(analysis_bytes, result),
        REPORT: partial(_report_bytes, result),
    }
    return builders | {
        f"chains_{model}.nc": partial(netcdf_bytes, posterior) for model, posterior in result.posteriors.items()
    }


def _result_bytes(result: Result) -> bytes:
    plain = {"verdict": verdict_of(result).outcome, "finding": finding(result), "warnings": doubts(result)}
    return json.dumps(plain, indent=1).encode() + b"\n"


def _report_bytes(result: Result) -> bytes:
    from stemcore.present.report import report_html

    return report_html(result).encode(errors="replace")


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
