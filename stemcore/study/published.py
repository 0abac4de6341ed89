"""The figures that Miller et al. report, to set beside ours. Each is (bias, mean posterior sd, coverage, MSE)."""

from dataclasses import asdict
from typing import Any

import pandas as pd

from stemcore.study.results import STATISTICS, StudyResult
from stemcore.study.settings import SETTINGS

_MODELS = ("simple", "spatial", "hierarchical")
# Table 2
_ALPHA1 = {
    "sigma140": ((0.037, 0.016, 37, 0.0015), (0.037, 0.012, 22, 0.0015), (-0.002, 0.017, 95, 0.0003)),
    "sigma220": ((0.070, 0.015, 0, 0.0050), (0.069, 0.012, 0, 0.0049), (0.001, 0.023, 94, 0.0005)),
    "sigma300": ((0.092, 0.015, 0, 0.0086), (0.091, 0.012, 0, 0.0085), (0.046, 0.025, 51, 0.0025)),
    "rpix0.7": ((0.042, 0.016, 21, 0.0020), (0.042, 0.012, 7, 0.0019), (-0.004, 0.018, 97, 0.0003)),
    "rpix0.9": ((0.052, 0.015, 3, 0.0029), (0.052, 0.012, 0, 0.0028), (-0.004, 0.020, 97, 0.0004)),
}
# Table S1, for the hierarchical model
_SENSITIVITY = {
    "tighter-prior": (0.002, 0.016, 97, 0.0002),
    "looser-prior": (-0.003, 0.017, 96, 0.0003),
    "smaller-windows": (0.009, 0.016, 92, 0.0003),
}
# Table 3, at sigma140. It prints rho's hierarchical MSE as 1385, which is less than its bias squared.
_OTHERS = {
    ("simple", "alpha0"): (0.019, 0.018, 40, 0.0064),
    ("spatial", "alpha0"): (-0.018, 0.070, 92, 0.0055),
    ("hierarchical", "alpha0"): (-0.034, 0.096, 95, 0.0061),
    ("simple", "sigma_A"): (0.053, 0.013, 6, 0.0032),
    ("spatial", "sigma_A"): (0.064, 0.027, 13, 0.0045),
    ("hierarchical", "sigma_A"): (0.034, 0.049, 94, 0.0034),
    ("spatial", "r"): (-0.048, 0.082, 88, 0.0091),
    ("hierarchical", "r"): (-0.114, 0.085, 80, 0.0174),
    ("spatial", "rho"): (-5.5, 31.0, 86, 1053),
    ("hierarchical", "rho"): (64.5, 98.4, 97, 1385),
    ("hierarchical", "beta0"): (7.59, 4.78, 67, 77.4),
    ("hierarchical", "beta_A100"): (63.04, 79.4, 69, 22204),
    ("hierarchical", "sigma"): (-2.22, 1.18, 47, 6.62),
    ("hierarchical", "psi_A"): (-0.01, 0.008, 79, 0.0001),
    ("hierarchical", "r_pix"): (-0.01, 0.008, 48, 0.0003),
    ("hierarchical", "rho_pix"): (-0.33, 0.217, 63, 0.17),
}


def _published_rows() -> dict[tuple[str, str, str], tuple[float, ...]]:
    """Key each row of the paper's tables by its setting, model and parameter."""
    rows: dict[tuple[str, str, str], tuple[float, ...]] = {}
    for setting, by_model in _ALPHA1.items():
        for model, row in zip(_MODELS, by_model, strict=True):
            rows[setting, model, "alpha1"] = row
    for setting, row in _SENSITIVITY.items():
        rows[setting, "hierarchical", "alpha1"] = row
    for (model, parameter), other in _OTHERS.items():
        rows["sigma140", model, parameter] = other
    return rows


def _papers_name(described: dict[str, Any]) -> str:
    """Name the paper's setting that this one is, whatever the study calls it. The name is empty if there is none."""
    for name in (*_ALPHA1, *_SENSITIVITY):
        setting = SETTINGS[name]
        if (
            tuple(described["half_widths"] or ()) == setting.half_widths
            and described["scene"] == asdict(setting.scene)
            and described["amplitude_prior_scale"] == setting.amplitude_prior_scale
        ):
            return name
    return ""


def with_published(result: StudyResult) -> pd.DataFrame:
    """Add a `paper_` column for each statistic to the study's table, filled where a setting is one of the paper's."""
    papers_names = {described["name"]: _papers_name(described) for described in result.description["settings"]}
    published = _published_rows()
    unpublished = [None] * len(STATISTICS)
    rows = [
        published.get((papers_names.get(row.setting, ""), row.model, row.parameter), unpublished)
        for row in result.table.itertuples()
    ]
    headings = [f"paper_{name}" for name in STATISTICS]
    return result.table.join(pd.DataFrame(rows, columns=headings, index=result.table.index, dtype=float))
