"""The report of a fit, or of maps alone."""

from dataclasses import asdict
from importlib import metadata
from platform import python_version

import pandas as pd

from stemcore.checks.locating import plain_notes
from stemcore.checks.maps import map_checks
from stemcore.checks.predictive import predictive_checks
from stemcore.checks.sampling import convergence_sentence
from stemcore.checks.verdict import checklist
from stemcore.data.columns import Columns
from stemcore.data.image import Image
from stemcore.data.truth import Truth
from stemcore.infer.result import Result
from stemcore.infer.settings import MODEL_TITLES
from stemcore.maps.crystal import CrystalMaps
from stemcore.measure.measurement import Measurement
from stemcore.present import tables, text
from stemcore.present.confounding import check_confounding
from stemcore.present.finding import finding, is_quotable
from stemcore.present.html import checks_html, figure_html, page_html, table_html, tag
from stemcore.present.maps.section import maps_section
from stemcore.present.maps.words import map_methods
from stemcore.present.methods import methods_paragraph
from stemcore.present.plots import checks, columns, picture, posterior
from stemcore.present.plots.drift import drift_figure
from stemcore.present.plots.microscope import microscope_views
from stemcore.present.questions import describe_question
from stemcore.version import __version__


def report_html(result: Result) -> str:
    image, maps, found = result.image, result.maps, checklist(result)
    body = [] if result.windows else [tag("p", describe_question(result.question))]
    body += [tag("p", finding(result), "finding"), *checks_html(found)]
    body += [tag("p", sentence) for sentence in (*text.model_notes(result), *text.cautions(result))]
    body += _side_by_side(result) if is_quotable(result) else []
    body += [*_located(image, result.columns, result.truth), *_each_column(result)]
    if maps:
        further = [check for check in map_checks(maps) if check.code not in {said.code for said in found}]
        body += [tag("h2", "Maps"), *maps_section(maps, further)]
    body += _microscope(result.measured.measurement, image) if result.measured else []
    body += _chains(result) if is_quotable(result) else []
    title = "Column displacements" if result.windows else "A relation"
    return page_html(f"{title} in {image.name}", [*body, *_provenance(result)])


def maps_report_html(maps: CrystalMaps) -> str:
    body = [*maps_section(maps, map_checks(maps)), *_located(maps.image, maps.survey.columns, maps.truth)]
    body += [*_microscope(maps.survey.measurement, maps.image), tag("h2", "Methods"), tag("p", map_methods(maps))]
    return page_html(f"Maps of {maps.image.name}", [*body, *_ending(text.map_reproduction(maps))])


def _side_by_side(result: Result) -> list[str]:
    parts = [
        figure_html(posterior.slopes_figure(result)),
        tag("h2", "The models side by side"),
        tag("p", "Posterior means with 95% highest posterior density intervals."),
        table_html(tables.comparison_table(result)),
        figure_html(posterior.densities_figure(result)),
        figure_html(posterior.regression_figure(result)),
    ]
    parts += [tag("p", check_confounding(result).describe())] if result.windows else []
    if result.settings.ssvs:
        parts += [tag("h2", "Is alpha1 zero?"), table_html(tables.evidence_table(result))]
    return parts


def _located(image: Image, located: Columns, truth: Truth | None) -> list[str]:
    parts = [tag("h2", "Image and columns"), tag("p", f"{located.describe()}. {text.POSITIONS}")]
    parts += [tag("p", note) for note in (*image.notes, *plain_notes(located))]
    parts.append(figure_html(picture.columns_figure(picture.make_backdrop(image), located, truth)))
    return [*parts, *([tag("h3", "Drift"), figure_html(drift_figure(image.stack))] if image.stack else ())]


def _each_column(result: Result) -> list[str]:
    parts = []
    if found := predictive_checks(result):
        parts += [
            tag("h2", "Each column"),
            figure_html(columns.positions_figure(result)),
            figure_html(columns.displacements_figure(result)),
        ]
        parts += [
            figure_html(columns.brightness_figure(result)),
            tag("h2", "Does the model fit?"),
            tag("p", text.describe_checks(found)),
        ]
        variograms = [site.variogram for site in found.sites]
        parts += [
            figure_html(checks.mean_residual_figure(found)),
            figure_html(checks.variograms_figure(variograms, "counts", "The model")),
        ]
        if any(site.outliers.any() for site in found.sites):
            parts.append(figure_html(checks.outliers_figure(picture.make_backdrop(result.image), found)))
    return parts


def _microscope(measurement: Measurement, image: Image) -> list[str]:
    parts = [tag("h2", "What was learned of the microscope")]
    for title, view in microscope_views(measurement, image).items():
        parts += [tag("h3", title), tag("p", view.sentence), *([figure_html(view.figure())] if view.figure else [])]
    return parts


def _chains(result: Result) -> list[str]:
    parts = [tag("h2", "Chains"), tag("p", convergence_sentence(result))]
    for model in result.posteriors:
        parts += [tag("h3", MODEL_TITLES[model]), table_html(tables.parameter_table(result, model))]
        parts.append(figure_html(posterior.chains_figure(result, model, [result.posteriors[model].slope_name])))
        if result.posteriors[model].acceptance:
            parts.append(table_html(tables.acceptance_table(result, model)))
    return parts


def _provenance(result: Result) -> list[str]:
    paragraphs = [methods_paragraph(result), *([map_methods(result.maps)] if result.maps else [])]
    parts = [tag("h2", "Methods"), *(tag("p", words) for words in paragraphs[:: 1 if result.windows else -1])]
    return [*parts, *(_settings(result) if result.windows else ()), *_ending(text.reproduction(result))]


def _settings(result: Result) -> list[str]:
    settings = asdict(result.settings) | {
        "improvements": result.settings.mends,
        "half_widths": result.fitted.windows.half_widths,
    }
    settings |= {"draws": result.settings.draws or "until converged", "alpha1_sd": result.settings.slope_prior_sd}
    settings |= {"pixel_size_nm": result.image.pixel_size_nm or "unknown"}
    rows = [
        (name, ", ".join(map(str, value)) or "none" if isinstance(value, tuple) else str(value))
        for name, value in settings.items()
    ]
    return [tag("h2", "Settings"), table_html(pd.DataFrame(rows, columns=["Setting", "Value"]))]


def _ending(sources: tuple[str, str] | None) -> list[str]:
    versions = {"stemcore": __version__, "Python": python_version()}
    versions |= {name: metadata.version(name) for name in ("numpy", "scipy", "numba")}
    parts = [tag("h2", "Reproduce"), *(tag("pre", source) for source in sources)] if sources else []
    return [*parts, tag("p", f"This report was written by {', '.join(map(' '.join, versions.items()))}.")]
