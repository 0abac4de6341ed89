"""One self-contained HTML page of an analysis. Every string that is not ours is escaped."""

from dataclasses import asdict
from html import escape
from importlib import metadata
from platform import python_version

import pandas as pd
import plotly.graph_objects as go
import plotly.io
from plotly.offline import get_plotlyjs

from stemcore.diagnostics.doubts import convergence_doubts, convergence_verdict, doubts
from stemcore.diagnostics.finding import check_confounding, finding
from stemcore.diagnostics.predictive import checks_of
from stemcore.models.result import Result
from stemcore.models.settings import MODEL_TITLES
from stemcore.present import tables, text
from stemcore.present.methods import methods_paragraph
from stemcore.present.plots import checks, maps, picture, posterior
from stemcore.present.plots.microscope import microscope_views
from stemcore.version import __version__

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 1000px; margin: 2em auto; padding: 0 1em }
h1 { overflow-wrap: anywhere } h2 { margin-top: 2em; border-bottom: 1px solid #ddd }
table { border-collapse: collapse; font-size: 14px; margin-bottom: 1.5em }
th, td { padding: 3px 12px 3px 0; text-align: left; border-bottom: 1px solid #eee }
pre { background: #f5f5f5; padding: 1em; white-space: pre-wrap }
.finding { font-size: 20px; border-left: 4px solid #D55E00; padding-left: 1em }
.warning { background: #fff4d6; padding: .6em 1em }
"""
_AXIS = {"gridcolor": "#eee", "linecolor": "#bbb", "ticks": "outside", "tickcolor": "#bbb"}
_TEMPLATE = {
    "layout": {"font": {"family": "system-ui, sans-serif"}, "plot_bgcolor": "white", "xaxis": _AXIS, "yaxis": _AXIS}
}


def _tag(name: str, content: str, kind: str = "") -> str:
    attribute = f' class="{kind}"' if kind else ""
    return f"<{name}{attribute}>{escape(content)}</{name}>"


def _table(table: pd.DataFrame) -> str:
    return str(table.to_html(index=False, border=0, escape=True))


def _figure(figure: go.Figure) -> str:
    plain = figure.to_dict()
    plain["layout"]["template"] = _TEMPLATE
    return str(
        plotly.io.to_html(plain, {"displaylogo": False}, include_plotlyjs=False, full_html=False, validate=False)
    )


def report_html(result: Result) -> str:
    title = f"Column displacements in {result.windows.image.name}"
    body = [
        _tag("h1", title),
        *_result(result),
        *_columns(result),
        *_microscope(result),
        *_chains(result),
        *_provenance(result),
    ]
    head = f'<meta charset="utf-8">{_tag("title", title)}<style>{_STYLE}</style><script>{get_plotlyjs()}</script>'
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n' + "\n".join(body) + "\n</body></html>\n"


def _result(result: Result) -> list[str]:
    parts = [
        _tag("p", finding(result), "finding"),
        *(_tag("p", warning, "warning") for warning in doubts(result)),
    ]
    parts += [_figure(posterior.slopes_figure(result)), _tag("h2", "The models side by side")]
    parts += [
        _tag("p", "Posterior means with 95% highest posterior density intervals."),
        _table(tables.comparison_table(result)),
    ]
    parts += [_figure(posterior.densities_figure(result)), _figure(posterior.regression_figure(result))]
    parts.append(_tag("p", check_confounding(result).describe()))
    if result.settings.ssvs:
        parts += [
            _tag("h2", "Is alpha1 zero?"),
            _table(tables.evidence_table(result)),
            _tag("p", text.slab_caveat(result)),
        ]
    return parts


def _columns(result: Result) -> list[str]:
    windows, backdrop = result.windows, picture.make_backdrop(result.windows.image)
    parts = [_tag("h2", "Image and columns"), _tag("p", f"{windows.columns.describe()}. {text.POSITIONS}")]
    parts += [_tag("p", note) for note in (*windows.image.notes, *windows.columns.notes)]
    parts.append(_figure(picture.columns_figure(backdrop, windows.columns, result.truth)))
    if found := checks_of(result):
        parts += [
            _tag("h2", "Each column"),
            _figure(maps.positions_figure(result)),
            _figure(maps.displacements_figure(result)),
        ]
        parts += [
            _figure(maps.brightness_figure(result)),
            _tag("h2", "Does the model fit?"),
            _tag("p", text.describe_checks(found)),
        ]
        variograms = [site.variogram for site in found.sites]
        parts += [
            _figure(checks.mean_residual_figure(found)),
            _figure(checks.variograms_figure(variograms, "counts", "The model")),
        ]
        if any(site.outliers.any() for site in found.sites):
            parts.append(_figure(checks.outliers_figure(backdrop, found)))
    return parts


def _microscope(result: Result) -> list[str]:
    if result.measurement is None:
        return [_tag("p", note) for note in text.model_notes(result)]
    parts = [_tag("h2", "What was learned of the microscope")]
    for title, view in microscope_views(result.measurement, result.windows.image).items():
        parts += [_tag("h3", title), _tag("p", view.sentence), *([_figure(view.figure())] if view.figure else [])]
    return parts


def _chains(result: Result) -> list[str]:
    parts = [_tag("h2", "Chains"), _tag("p", " ".join(convergence_doubts(result)) or convergence_verdict(result))]
    for model in result.posteriors:
        parts += [_tag("h3", MODEL_TITLES[model]), _table(tables.parameter_table(result, model))]
        parts.append(_figure(posterior.chains_figure(result, model, ["alpha1"])))
        if result.posteriors[model].acceptance:
            parts.append(_table(tables.acceptance_table(result, model)))
    return parts


def _provenance(result: Result) -> list[str]:
    settings = asdict(result.settings) | {
        "mends": result.settings.mends,
        "half_widths": result.windows.half_widths,
    }
    settings |= {"draws": result.settings.draws or "until converged", "alpha1_sd": result.settings.slope_prior_sd}
    settings |= {"pixel_size_nm": result.windows.image.pixel_size_nm or "unknown"}
    rows = [
        (name, ", ".join(map(str, value)) or "none" if isinstance(value, tuple) else str(value))
        for name, value in settings.items()
    ]
    versions = {"stemcore": __version__, "Python": python_version()} | {
        name: metadata.version(name) for name in ("numpy", "scipy", "numba")
    }
    parts = [_tag("h2", "Methods"), _tag("p", methods_paragraph(result)), _tag("h2", "Settings and versions")]
    parts += [
        _table(pd.DataFrame(rows, columns=["Setting", "Value"])),
        _tag("p", f"This report was written by {', '.join(map(' '.join, versions.items()))}."),
    ]
    if sources := text.reproduction(result):
        parts += [_tag("h2", "Reproduce"), *(_tag("pre", source) for source in sources)]
    return parts
