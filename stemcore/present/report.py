"""The report of a fit, or of maps alone."""

from dataclasses import asdict
from importlib import metadata
from platform import python_version

import pandas as pd

from stemcore.checks.predictive import predictive_checks
from stemcore.checks.records import Check
from stemcore.checks.sampling import convergence_sentence
from stemcore.data.columns import Columns
from stemcore.data.image import Image
from stemcore.data.truth import Truth
from stemcore.data.windows import Windows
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

Sections = dict[str, list[str]]  # pieces of HTML, under the title that they are folded in


def report_html(result: Result, more: Sections | None = None) -> str:
    """Write the report of a fit or an answer. `more` sections go after the comparison of its models."""
    found = checklist(result)
    sections: Sections = {}
    if is_quotable(result):
        sections |= _side_by_side(result)
    if more:
        sections |= more
    sections |= _located(result.image, result.columns, result.truth, for_maps=result.windows is None)
    sections |= _each_column(result)
    if result.maps:
        sections |= _maps(result.maps, already_listed=found)
    if result.survey:
        sections |= _microscope(result.survey.measurement, result.image)
    if is_quotable(result):
        sections |= _chains(result)
    sections |= _provenance(result)
    subject = "Column displacements" if result.windows else "A relation"
    return _page(f"{subject} in {result.image.name}", _opening(result, found), sections, text.reproduction(result))


def maps_report_html(maps: CrystalMaps) -> str:
    sections = maps_details(maps)
    sections |= _located(maps.image, maps.survey.columns, maps.truth, for_maps=True)
    sections |= _microscope(maps.survey.measurement, maps.image)
    sections["Methods"] = [tag("p", map_methods(maps))]
    opening = maps_opening(maps, checklist(maps))
    return _page(f"Maps of {maps.image.name}", opening, sections, text.map_reproduction(maps))


def _opening(result: Result, found: tuple[Check, ...]) -> list[str]:
    parts = []
    if result.windows is None:
        parts.append(tag("p", describe_question(result.question)))
    parts.append(tag("p", finding(result), "finding"))
    if is_quotable(result):
        parts.append(figure_html(posterior.slopes_figure(result)))
    return parts + checks_html(found)


def _maps(maps: CrystalMaps, already_listed: tuple[Check, ...]) -> Sections:
    codes = {check.code for check in already_listed}
    further = [check for check in checklist(maps) if check.code not in codes]
    return {"Maps": maps_opening(maps, further)} | maps_details(maps)


def _side_by_side(result: Result) -> Sections:
    parts = [
        tag("p", "Posterior means with 95% highest posterior density intervals."),
        table_html(tables.comparison_table(result)),
        figure_html(posterior.densities_figure(result)),
        figure_html(posterior.regression_figure(result)),
    ]
    if compares_correction(result):
        parts.append(tag("p", check_confounding(result).describe()))
    sections = {"The models side by side": parts}
    if result.settings.ssvs:
        sections["Is alpha1 zero?"] = [table_html(tables.evidence_table(result))]
    return sections


def _located(image: Image, located: Columns, truth: Truth | None, for_maps: bool) -> Sections:
    parts = [
        tag("p", f"{located.describe(for_maps)}. {text.POSITIONS}"),
        figure_html(picture.columns_figure(picture.make_backdrop(image), located, truth)),
    ]
    if image.second:
        over_second = picture.columns_figure(picture.make_backdrop(image.second), located, truth)
        parts += [tag("h3", "The second detector's image"), figure_html(over_second)]
    if image.stack:
        parts += [tag("h3", "Drift"), figure_html(drift_figure(image.stack))]
    return {"Image and columns": parts}


def _each_column(result: Result) -> Sections:
    if result.column_estimates is None:
        return {}
    sections = {
        "Each column": [
            figure_html(columns.positions_figure(result)),
            figure_html(columns.displacements_figure(result)),
            figure_html(columns.brightness_figure(result)),
        ]
    }
    if found := predictive_checks(result):
        parts = [
            tag("p", text.describe_checks(found)),
            figure_html(checks.mean_residual_figure(found)),
            figure_html(checks.residual_variograms_figure(found, is_measured=result.measurement is not None)),
        ]
        if any(site.outliers.any() for site in found.sites):
            parts.append(figure_html(checks.outliers_figure(picture.make_backdrop(result.image), found)))
        sections["Does the model fit?"] = parts
    return sections


def _microscope(measurement: Measurement, image: Image) -> Sections:
    parts = []
    for title, view in microscope_views(measurement, image).items():
        parts += [tag("h3", title), tag("p", view.sentence)]
        if view.figure:
            parts.append(figure_html(view.figure()))
    return {"What was learned of the microscope": parts}


def _chains(result: Result) -> Sections:
    parts = []
    if sentence := convergence_sentence(result):
        parts.append(tag("p", sentence))
    for model, fitted in result.posteriors.items():
        parts.append(tag("h3", MODEL_TITLES[model]))
        parts.append(table_html(tables.parameter_table(result, model)))
        parts.append(figure_html(posterior.chains_figure(result, model, [fitted.slope_name])))
        if fitted.acceptance:
            parts.append(table_html(tables.acceptance_table(result, model)))
    return {"Chains": parts}


def _provenance(result: Result) -> Sections:
    of_result = [tag("p", methods_paragraph(result))]
    of_maps = [tag("p", map_methods(result.maps))] if result.maps else []
    if result.windows is None:
        return {"Methods": of_maps + of_result}
    return {"Methods": of_result + of_maps, "Settings": [table_html(_settings_table(result, result.windows))]}


def _settings_table(result: Result, windows: Windows) -> pd.DataFrame:
    """Tabulate the settings that had a part in the fit."""
    settings = result.settings
    values = asdict(settings)
    del values["variant"]
    if result.measurement:  # its chains choose their own warm-up
        del values["warmup"]
    if not settings.is_published and not settings.variant:
        del values["amplitude_prior_scale"]
    values["preset"] = f"{settings.preset} {settings.variant}".strip()
    values["models"] = ", ".join(settings.models)
    values["draws"] = settings.draws or "until converged"
    values["alpha1_sd"] = settings.slope_prior_sd
    values["half_widths"] = ", ".join(map(str, windows.half_widths))
    values["pixel_size_nm"] = result.pixel_size_nm or "unknown"
    return pd.DataFrame([(name, str(value)) for name, value in values.items()], columns=["Setting", "Value"])


def _page(title: str, opening: list[str], sections: Sections, sources: tuple[str, str] | None) -> str:
    body = list(opening)
    for heading, parts in sections.items():
        body += folded(heading, parts)
    if sources:
        body += folded("Reproduce", [tag("pre", source) for source in sources])
    versions = [f"stemcore {__version__}", f"Python {python_version()}"]
    versions += [f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "numba")]
    body.append(tag("p", f"This report was written by {', '.join(versions)}."))
    return page_html(title, body)
