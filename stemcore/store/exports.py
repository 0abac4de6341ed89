"""The files that an analysis is shared as. The dashboard's downloads and `stemcore fit` both come from here."""

import io
import json
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stemcore.checks.halves import reported_check
from stemcore.checks.records import Check
from stemcore.checks.verdict import verdict_of
from stemcore.data.pixels import sizes_of
from stemcore.infer.posterior import Posterior, summary_table
from stemcore.infer.question import MEANINGS
from stemcore.infer.result import Result
from stemcore.infer.settings import MODEL_TITLES
from stemcore.maps.crystal import CrystalMaps
from stemcore.paper.parameters import PARAMETERS
from stemcore.present.checklist import checklist
from stemcore.present.finding import finding
from stemcore.present.maps.finding import further_sentences, map_finding
from stemcore.present.maps.order import mode_records, searched_modes
from stemcore.present.maps.tables import core_records, defects_table, domain_records, mean_records, pattern_records
from stemcore.present.maps.words import map_methods
from stemcore.present.tables import column_table
from stemcore.present.units import file_unit
from stemcore.runtime.files import csv_bytes
from stemcore.store.interchange import FORMATS
from stemcore.store.saved import SUFFIX, Saved, analysis_bytes
from stemcore.version import __version__

REPORT = "report.html"
RESULT = "result.json"
SAVED = f"analysis{SUFFIX}"
SUMMARY = "summary.csv"
MAPS = "maps.csv"
COMPARISON = "comparison.csv"
FRAMES = "frames.csv"
THUMBNAIL = "map.png"
FILE_NAMES = (
    *(SUMMARY, "columns.csv", MAPS, RESULT, SAVED, REPORT, COMPARISON, FRAMES, THUMBNAIL),
    *(f"chains_{model}.nc" for model in MODEL_TITLES),
    *(name for name, _ in FORMATS.values()),
)


def exports(saved: Saved) -> dict[str, Callable[[], bytes]]:
    """Give the name of each file that is shared, with the function that builds its content."""
    builders = {
        RESULT: partial(_result_bytes, saved),
        SAVED: partial(analysis_bytes, saved),
        REPORT: partial(_report_bytes, saved),
    }
    if isinstance(saved, CrystalMaps):
        return {MAPS: lambda: csv_bytes(saved.table(), 7), **builders}
    return {
        SUMMARY: lambda: csv_bytes(summary_table(saved.posteriors)),
        "columns.csv": lambda: csv_bytes(column_table(saved)),
        **({MAPS: exports(saved.maps)[MAPS]} if saved.maps else {}),
        **builders,
        **{f"chains_{model}.nc": partial(netcdf_bytes, posterior) for model, posterior in saved.posteriors.items()},
    }


def check_records(checks: tuple[Check, ...]) -> list[dict[str, str]]:
    return [{"code": check.code, "severity": check.severity, "text": check.text} for check in checks]


def _result_bytes(saved: Saved) -> bytes:
    record = _slope_record(saved) if isinstance(saved, Result) else _maps_record(saved)
    return json.dumps(record, indent=1).encode() + b"\n"


def _slope_record(result: Result) -> dict[str, Any]:
    record: dict[str, Any] = {
        "verdict": verdict_of(result).outcome,
        "finding": finding(result),
        "checks": check_records(checklist(result)),
    }
    if result.windows is None:
        record["question"] = asdict(result.question)
        record["slope_unit"] = file_unit(result.question)
    return record


def _maps_record(maps: CrystalMaps) -> dict[str, Any]:
    record = {
        "finding": map_finding(maps),
        "checks": check_records(checklist(maps)),
        "domains": domain_records(maps),
        "pixel_size_nm": maps.pixel_size_nm,
        "pixel_size_xy_nm": maps.pixel_size_nm and sizes_of(maps.pixel_size_nm),
        "settings": asdict(maps.settings),
        "further": further_sentences(maps),
        "pattern": pattern_records(maps),
        "means": mean_records(maps),
        "cores": core_records(maps),
        "methods": map_methods(maps),
        "modes": mode_records(searched_modes(maps)),
        "defects": defects_table(maps).astype(object).where(pd.notna, None).to_dict("records"),
        "dislocations": [core._asdict() for core in maps.dislocation_cores()],
    }
    if halves := reported_check(maps):
        record[halves.check.code] = {group: found._asdict() for group, found in halves.agreements.items()}
    return record


def _report_bytes(saved: Saved) -> bytes:
    from stemcore.present.report import maps_report_html, report_html

    return (report_html(saved) if isinstance(saved, Result) else maps_report_html(saved)).encode(errors="replace")


def netcdf_bytes(posterior: Posterior) -> bytes:
    """Write the global parameters' draws, laid out as ArviZ expects."""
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
