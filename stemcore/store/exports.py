"""The files that an analysis is shared as. The dashboard's downloads and `stemcore fit` both come from here."""

import io
import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from stemcore.diagnostics.doubts import doubts
from stemcore.diagnostics.finding import finding
from stemcore.diagnostics.halves import compare_halves
from stemcore.diagnostics.map_doubts import map_doubts
from stemcore.diagnostics.relation import relation_doubts, relation_verdict
from stemcore.diagnostics.verdict import verdict_of
from stemcore.maps.crystal import CrystalMaps
from stemcore.models.parameters import PARAMETERS
from stemcore.models.posterior import Posterior
from stemcore.models.relation.question import MEANINGS
from stemcore.models.relation.result import RelationResult
from stemcore.models.result import Result
from stemcore.models.settings import MODEL_TITLES
from stemcore.present.maps.tables import domain_records
from stemcore.present.maps.words import CALIBRATION, MISTILT, map_finding
from stemcore.present.relation import ASSOCIATION, relation_finding, relation_notes
from stemcore.present.units import file_unit
from stemcore.runtime.files import csv_bytes
from stemcore.store.saved import SUFFIX, Saved, analysis_bytes
from stemcore.version import __version__

REPORT = "report.html"
RESULT = "result.json"
SAVED = f"analysis{SUFFIX}"
SUMMARY, MAPS = "summary.csv", "maps.csv"
FILE_NAMES = (SUMMARY, "columns.csv", MAPS, RESULT, SAVED, REPORT, *(f"chains_{model}.nc" for model in MODEL_TITLES))


def exports(saved: Saved) -> dict[str, Callable[[], bytes]]:
    """File names, each with the function that builds its content."""
    builders = {
        RESULT: partial(_result_bytes, saved),
        SAVED: partial(analysis_bytes, saved),
        REPORT: partial(_report_bytes, saved),
    }
    if isinstance(saved, CrystalMaps):
        return {MAPS: lambda: csv_bytes(saved.table(), 7), **builders}
    return {
        SUMMARY: lambda: csv_bytes(saved.summary()),
        "columns.csv": lambda: csv_bytes(saved.column_table() if isinstance(saved, Result) else saved.table()),
        **({MAPS: exports(saved.maps)[MAPS]} if saved.maps else {}),
        **builders,
        **{f"chains_{model}.nc": partial(netcdf_bytes, posterior) for model, posterior in saved.posteriors.items()},
    }


def _result_bytes(saved: Saved) -> bytes:
    plain: dict[str, Any]
    if isinstance(saved, Result):
        plain = {"verdict": verdict_of(saved).outcome, "finding": finding(saved), "warnings": doubts(saved)}
    elif isinstance(saved, RelationResult):
        plain = {"verdict": relation_verdict(saved).outcome, "finding": relation_finding(saved)}
        plain |= {"warnings": relation_doubts(saved), "cautions": [ASSOCIATION], "notes": relation_notes(saved)}
        plain |= {"question": asdict(saved.question), "slope_unit": file_unit(saved.question)}
    else:
        plain = {"finding": map_finding(saved), "warnings": map_doubts(saved), "cautions": [MISTILT, CALIBRATION]}
        plain |= {"domains": domain_records(saved), "pixel_size_nm": saved.image.pixel_size_nm}
        plain |= {"settings": asdict(saved.settings)}
        if halves := compare_halves(saved.image, saved.survey.columns):
            plain["odd_and_even_frames"] = {group: found._asdict() for group, found in halves.items()}
    return json.dumps(plain, indent=1).encode() + b"\n"


def _report_bytes(saved: Saved) -> bytes:
    from stemcore.present.report import maps_report_html, relation_report_html, report_html

    if isinstance(saved, RelationResult):
        return relation_report_html(saved).encode(errors="replace")
    return (report_html(saved) if isinstance(saved, Result) else maps_report_html(saved)).encode(errors="replace")


def netcdf_bytes(posterior: Posterior) -> bytes:
    """The global parameters' draws, laid out as ArviZ expects."""
    import h5netcdf

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        group = file.create_group("posterior")
        group.attrs.update(inference_library="stemcore", inference_library_version=__version__, model=posterior.model)
        group.dimensions = dict(zip(("chain", "draw"), posterior.draws[posterior.slope_name].shape, strict=True))
        for name, dimension in group.dimensions.items():
            group.create_variable(name, (name,), data=np.arange(dimension.size))
        for name, draws in posterior.draws.items():
            variable = group.create_variable(name, ("chain", "draw"), data=draws)
            if posterior.slope_name == "alpha1":
                variable.attrs.update(units=PARAMETERS[name].unit or "1", long_name=PARAMETERS[name].meaning)
            else:
                variable.attrs.update(long_name=MEANINGS[name])
    return buffer.getvalue()
