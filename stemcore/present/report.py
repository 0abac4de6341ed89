"""The report of a fit, or of maps alone."""

from dataclasses import asdict
from importlib import metadata
from platform import python_version

import pandas as pd

from stemcore.checks.predictive import predictive_checks
from stemcore.checks.sampling import convergence_sentence
from stemcore.data.columns import Columns
from stemcore.data.image import Image
from stemcore.data.truth import Truth
from stemcore.infer.result import Result
from stemcore.infer.settings import MODEL_TITLES
from stemcore.maps.crystal import CrystalMaps
from stemcore.measure.measurement import Measurement
from stemcore.present import tables, text
from stemcore.present.checklist import checklist
from stemcore.present.confounding import check_confounding, compares_correction
from stemcore.present.finding import finding, is_quotable
from stemcore.present.html import checks_html, figure_html, folded, page_html, table_html, tag
from stemcore.present.maps.section import maps_details, maps_opening
from stemcore.present.maps.words import map_methods
from stemcore.present.methods import methods_paragraph
from stemcore.present.plots import checks, columns, picture, posterior
from stemcore.present.plots.drift import drift_figure
from stemcore.present.plots.microscope import microscope_views
from stemcore.present.questions import describe_question
from stemcore.version import __version__

Sections = dict[str, list[str]]


def report_html(result: Result, more: Sections | None = None) -> str:
    image, maps, found = result.image, result.maps, checklist(result)
    body = [] if result.windows else [tag("p", describe_question(result.question))]
    body.append(tag("p", finding(result), "finding"))
    body += [figure_html(posterior.slopes_figure(result))] if is_quotable(result) else []
    body += checks_html(found)
    sections = _side_by_side(result) if is_quotable(result) else {}
    sections |= more or {}
    sections |= _located(image, result.columns, result.truth, result.windows is None) | _each_column(result)
    if maps:
        further = [check for check in checklist(maps) if check.code not in {said.code for said in found}]
        sections |= {"Maps": maps_opening(maps, further)} | maps_details(maps)
    sections |= _microscope(result.survey.measurement, image) if result.survey else {}
    sections |= _chains(result) if is_quotable(result) else {}
    title = "Column displacements" if result.windows else "A relation"
    return _page(f"{title} in {image.name}", body, sections | _provenance(result), text.reproduction(result))


def maps_report_html(maps: CrystalMaps) -> str:
    sections = maps_details(maps) | _located(maps.image, maps.survey.columns, maps.truth, True)
    sections |= _microscope(maps.survey.measurement, maps.image) | {"Methods": [tag("p", map_methods(maps))]}
    opening = maps_opening(maps, checklist(maps))
    return _page(f"Maps of {maps.image.name}", opening, sections, text.map_reproduction(maps))


def _side_by_side(result: Result) -> Sections:
    parts = [
        tag("p", "Posterior means with 95% highest posterior density intervals."),
        table_html(tables.comparison_table(result)),
        figure_html(posterior.densities_figure(result)),
        figure_html(posterior.regression_figure(result)),
    ]
    parts += [tag("p", check_confounding(result).describe())] if compares_correction(result) else []
    evidence = [table_html(tables.evidence_table(result))] if result.settings.ssvs else []
    return {"The models side by side": parts, "Is alpha1 zero?": evidence}


def _located(image: Image, located: Columns, truth: Truth | None, for_maps: bool) -> Sections:
    parts = [tag("p", f"{located.describe(for_maps)}. {text.POSITIONS}")]
    parts.append(figure_html(picture.columns_figure(picture.make_backdrop(image), located, truth)))
    parts += [tag("h3", "Drift"), figure_html(drift_figure(image.stack))] if image.stack else []
    return {"Image and columns": parts}


def _each_column(result: Result) -> Sections:
    if result.column_estimates is None:
        return {}
    own = [columns.positions_figure(result), columns.displacements_figure(result), columns.brightness_figure(result)]
    sections = {"Each column": list(map(figure_html, own))}
    if not (found := predictive_checks(result)):
        return sections
    fit = [checks.mean_residual_figure(found), checks.residual_variograms_figure(found, result.measurement is not None)]
    if any(site.outliers.any() for site in found.sites):
        fit.append(checks.outliers_figure(picture.make_backdrop(result.image), found))
    return sections | {
        "Does the model fit?": [tag("p", text.describe_checks(found)), *map(figure_html, fit)],
    }


def _microscope(measurement: Measurement, image: Image) -> Sections:
    parts = []
    for title, view in microscope_views(measurement, image).items():
        parts += [tag("h3", title), tag("p", view.sentence), *([figure_html(view.figure())] if view.figure else [])]
    return {"What was learned of the microscope": parts}


def _chains(result: Result) -> Sections:
    parts = [tag("p", convergence_sentence(result))]
    for model in result.posteriors:
        parts += [tag("h3", MODEL_TITLES[model]), table_html(tables.parameter_table(result, model))]
        parts.append(figure_html(posterior.chains_figure(result, model, [result.posteriors[model].slope_name])))
        if result.posteriors[model].acceptance:
            parts.append(table_html(tables.acceptance_table(result, model)))
    return {"Chains": parts}


def _provenance(result: Result) -> Sections:
    paragraphs = [methods_paragraph(result), *([map_methods(result.maps)] if result.maps else [])]
    methods = [tag("p", words) for words in paragraphs[:: 1 if result.windows else -1]]
    return {"Methods": methods, "Settings": [table_html(_settings(result))] if result.windows else []}


def _settings(result: Result) -> pd.DataFrame:
    assert result.windows is not None
    settings = asdict(result.settings) | {"half_widths": result.windows.half_widths}
    settings["preset"] = f"{settings['preset']} {settings.pop('variant')}".strip()
    settings |= {"draws": result.settings.draws or "until converged", "alpha1_sd": result.settings.slope_prior_sd}
    settings |= {"pixel_size_nm": result.image.pixel_size_nm or "unknown"}
    rows = [
        (name, ", ".join(map(str, value)) or "none" if isinstance(value, tuple) else str(value))
        for name, value in settings.items()
    ]
    return pd.DataFrame(rows, columns=["Setting", "Value"])


def _page(title: str, opening: list[str], sections: Sections, sources: tuple[str, str] | None) -> str:
    versions = {"stemcore": __version__, "Python": python_version()}
    versions |= {name: metadata.version(name) for name in ("numpy", "scipy", "numba")}
    sections = sections | {"Reproduce": [tag("pre", source) for source in sources or ()]}
    body = [*opening, *(part for heading, parts in sections.items() for part in folded(heading, parts))]
    written = f"This report was written by {', '.join(map(' '.join, versions.items()))}."
    return page_html(title, [*body, tag("p", written)])
