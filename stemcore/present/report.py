"""The report of a fit, or of maps alone."""

from dataclasses import asdict
from importlib import metadata
from platform import python_version

import pandas as pd

from stemcore.data.columns import Columns
from stemcore.data.image import Image
from stemcore.data.truth import Truth
from stemcore.diagnostics.doubts import convergence_doubts, convergence_verdict, doubts
from stemcore.diagnostics.finding import check_confounding, finding
from stemcore.diagnostics.predictive import checks_of
from stemcore.diagnostics.relation import relation_doubts
from stemcore.maps.crystal import CrystalMaps
from stemcore.measure.measurement import Measurement
from stemcore.models.relation.result import RelationResult
from stemcore.models.result import Result
from stemcore.models.settings import MODEL_TITLES
from stemcore.present import tables, text
from stemcore.present.html import figure_html, page_html, table_html, tag
from stemcore.present.maps.section import maps_section
from stemcore.present.maps.words import map_methods
from stemcore.present.methods import methods_paragraph
from stemcore.present.plots import checks, columns, picture, posterior
from stemcore.present.plots.drift import drift_figure
from stemcore.present.plots.microscope import microscope_views
from stemcore.present.relation import (
    ASSOCIATION,
    describe_question,
    relation_finding,
    relation_methods,
    relation_notes,
    relation_reproduction,
)
from stemcore.version import __version__


def report_html(result: Result) -> str:
    image, maps = result.windows.image, result.maps
    body = [*_result(result), *_columns(result)]
    body += [tag("h2", "Maps"), *maps_section(maps)] if maps else []
    body += _microscope(measurement, image) if (measurement := result.given.measurement) else []
    return page_html(f"Column displacements in {image.name}", [*body, *_chains(result), *_provenance(result)])


def maps_report_html(maps: CrystalMaps) -> str:
    body = [*maps_section(maps), *_located(maps.image, maps.survey.columns, maps.truth)]
    body += [*_microscope(maps.survey.measurement, maps.image), tag("h2", "Methods"), tag("p", map_methods(maps))]
    return page_html(f"Maps of {maps.image.name}", [*body, *_ending(text.map_reproduction(maps))])


def relation_report_html(relation: RelationResult) -> str:
    maps = relation.maps
    body = [tag("p", describe_question(relation.question)), tag("p", relation_finding(relation), "finding")]
    body += [tag("p", warning, "warning") for warning in relation_doubts(relation)]
    body += [tag("p", " ".join(relation_notes(relation))), tag("p", ASSOCIATION), *_side_by_side(relation)]
    body += [*_located(maps.image, maps.survey.columns, maps.truth), tag("h2", "Maps"), *maps_section(maps)]
    body += [*_microscope(maps.survey.measurement, maps.image), *_chains(relation)]
    body += [
        tag("h2", "Methods"),
        tag("p", f"{map_methods(maps)} {relation_methods(relation)}"),
        *_ending(relation_reproduction(relation)),
    ]
    return page_html(f"A relation in {maps.image.name}", body)


def _side_by_side(result: tables.Fitted) -> list[str]:
    return [
        figure_html(posterior.slopes_figure(result)),
        tag("h2", "The models side by side"),
        tag("p", "Posterior means with 95% highest posterior density intervals."),
        table_html(tables.comparison_table(result)),
        figure_html(posterior.densities_figure(result)),
        figure_html(posterior.regression_figure(result)),
    ]


def _result(result: Result) -> list[str]:
    parts = [
        tag("p", finding(result), "finding"),
        *(tag("p", warning, "warning") for warning in doubts(result)),
    ]
    parts += [*_side_by_side(result), tag("p", check_confounding(result).describe())]
    if result.settings.ssvs:
        parts += [
            tag("h2", "Is alpha1 zero?"),
            table_html(tables.evidence_table(result)),
            tag("p", text.prior_caveat(result)),
        ]
    return parts


def _located(image: Image, located: Columns, truth: Truth | None) -> list[str]:
    parts = [tag("h2", "Image and columns"), tag("p", f"{located.describe()}. {text.POSITIONS}")]
    parts += [tag("p", note) for note in (*image.notes, *located.notes)]
    parts.append(figure_html(picture.columns_figure(picture.make_backdrop(image), located, truth)))
    return [*parts, *([tag("h3", "Drift"), figure_html(drift_figure(image.stack))] if image.stack else ())]


def _columns(result: Result) -> list[str]:
    parts = _located(result.windows.image, result.windows.columns, result.truth)
    parts += [tag("p", note) for note in text.model_notes(result)]
    if found := checks_of(result):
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
            parts.append(figure_html(checks.outliers_figure(picture.make_backdrop(result.windows.image), found)))
    return parts


def _microscope(measurement: Measurement, image: Image) -> list[str]:
    parts = [tag("h2", "What was learned of the microscope")]
    for title, view in microscope_views(measurement, image).items():
        parts += [tag("h3", title), tag("p", view.sentence), *([figure_html(view.figure())] if view.figure else [])]
    return parts


def _chains(result: tables.Fitted) -> list[str]:
    parts = [tag("h2", "Chains"), tag("p", " ".join(convergence_doubts(result)) or convergence_verdict(result))]
    for model in result.posteriors:
        parts += [tag("h3", MODEL_TITLES[model]), table_html(tables.parameter_table(result, model))]
        parts.append(figure_html(posterior.chains_figure(result, model, [result.posteriors[model].slope_name])))
        if result.posteriors[model].acceptance:
            parts.append(table_html(tables.acceptance_table(result, model)))
    return parts


def _provenance(result: Result) -> list[str]:
    settings = asdict(result.settings) | {
        "improvements": result.settings.mends,
        "half_widths": result.windows.half_widths,
    }
    settings |= {"draws": result.settings.draws or "until converged", "alpha1_sd": result.settings.slope_prior_sd}
    settings |= {"pixel_size_nm": result.windows.image.pixel_size_nm or "unknown"}
    rows = [
        (name, ", ".join(map(str, value)) or "none" if isinstance(value, tuple) else str(value))
        for name, value in settings.items()
    ]
    parts = [tag("h2", "Methods"), tag("p", methods_paragraph(result))]
    parts += [tag("p", map_methods(result.maps))] if result.maps else []
    parts += [tag("h2", "Settings"), table_html(pd.DataFrame(rows, columns=["Setting", "Value"]))]
    return [*parts, *_ending(text.reproduction(result))]


def _ending(sources: tuple[str, str] | None) -> list[str]:
    versions = {"stemcore": __version__, "Python": python_version()}
    versions |= {name: metadata.version(name) for name in ("numpy", "scipy", "numba")}
    parts = [tag("h2", "Reproduce"), *(tag("pre", source) for source in sources)] if sources else []
    return [*parts, tag("p", f"This report was written by {', '.join(map(' '.join, versions.items()))}.")]
