"""A user's own question in words, with its own names and units."""

from stemcore.diagnostics.finding import slope_text, with_attenuation
from stemcore.diagnostics.relation import relation_verdict, reliability_of
from stemcore.maps.quantities import QUANTITIES
from stemcore.models.posterior import Summary
from stemcore.models.relation.question import DISTANCES, OFFSET, Question
from stemcore.models.relation.result import RelationResult
from stemcore.models.settings import MODEL_TITLES
from stemcore.present.methods import CITATION
from stemcore.present.units import Unit, quantity_unit, relation_unit, rounded

ASSOCIATION = (
    "A slope is an association within this image, and does not show a cause: thickness, tilt or contamination can move "
    "two quantities together. About one question in twenty is found by chance, so report all that were tried."
)


def variable_title(name: str) -> str:
    titles = DISTANCES | {OFFSET: "Weighted centre's offset"}
    return QUANTITIES[name].title if name in QUANTITIES else titles.get(name, name)


def _named(name: str) -> str:
    """Within a sentence. A user's own heading stays as it is."""
    if name == "ratio":
        return "the ratio c/a"
    title = variable_title(name)
    return name if title == name else f"the {title[0].lower()}{title[1:]}"


def describe_question(question: Question) -> str:
    held = f", with {_named(question.hold)} held fixed" if question.hold else ""
    return f"Does {_named(question.response)} of {question.site} columns depend on {_named(question.covariate)}{held}?"


def scaled(summary: Summary, unit: Unit) -> Summary:
    return Summary._make([*(unit.scale * value for value in summary[:4]), *summary[4:]])


def missed_share(relation: RelationResult, model: str) -> float | None:
    """Of the corrected slope, by a regression. None unless that slope was found."""
    if relation_verdict(relation).outcome != "found":
        return None
    return 1 - relation.posteriors[model].slope.mean / relation.posteriors["corrected"].slope.mean


def relation_finding(relation: RelationResult) -> str:
    """One sentence, which starts with the verdict."""
    verdict, question, unit = relation_verdict(relation), relation.question, relation_unit(relation, "slope")
    if verdict.outcome == "not_measurable":
        return f"Not measurable in this image: the slope should not be quoted, because {verdict.reason}."
    slope = scaled(relation.posteriors["corrected"].slope, unit)
    subject = f"{_named(question.response)} of {question.site} columns"
    against = _named(question.covariate) + (f", with {_named(question.hold)} held fixed" if question.hold else "")
    if verdict.outcome == "not_found":
        largest = max(-slope.hpd_low, slope.hpd_high)
        return (
            f"Not found: this image does not show that {subject} changes with {against}; the slope is "
            f"{slope_text(slope, unit.name)}, which includes zero and rules out one larger in size than "
            f"{rounded((largest,), largest)[0]}."
        )
    claim = (
        f"Found: {subject} {'rises' if slope.mean > 0 else 'falls'} with {against}, at {slope_text(slope, unit.name)}"
    )
    return with_attenuation(claim, "simple", missed_share(relation, "simple"))


def relation_notes(relation: RelationResult) -> list[str]:
    """What was used; and how much the slope amounts to."""
    found, question, size = relation.variables, relation.question, relation.maps.image.pixel_size_nm
    notes, corrected = [f"{len(found.cells):,} {question.site} columns were used."], relation.posteriors["corrected"]
    if "covariate_sd" in corrected.draws:
        notes[0] += (
            f" Of the covariate's measured variance, {reliability_of(relation).share:.0%} is real; the rest is noise."
        )
    if relation_verdict(relation).outcome == "found":
        spread = (
            corrected.summaries["covariate_sd"].mean if "covariate_sd" in corrected.draws else found.pairs[:, 0].std()
        )
        steps = [
            f"{rounded((unit.scale * value,), unit.scale * value)[0]} {unit.name}".strip()
            for value, unit in (
                (float(spread), quantity_unit(question.covariate, size)),
                (float(abs(corrected.slope.mean) * spread), quantity_unit(question.response, size)),
            )
        ]
        notes.append("A typical difference in the covariate, {}, goes with one of {} in the response.".format(*steps))
    return [*notes, *found.notes]


def relation_lines(relation: RelationResult) -> list[str]:
    maps, unit = relation.maps, relation_unit(relation, "slope")
    notes = (*maps.image.notes, *maps.survey.columns.notes, *relation_notes(relation))
    slopes = (
        f"  {MODEL_TITLES[model]:<19} slope = {slope_text(scaled(posterior.slope, unit), unit.name)}"
        for model, posterior in relation.posteriors.items()
    )
    return [relation_finding(relation), *(f"Note: {note}" for note in notes), *slopes, ASSOCIATION]


def relation_methods(relation: RelationResult) -> str:
    question, sampling = relation.question, relation.sampling
    held = f", adjusting for {_named(question.hold)}," if question.hold else ""
    return " ".join(
        [
            f"For {len(relation.variables.cells):,} {question.site} columns, {_named(question.response)} was related "
            f"to {_named(question.covariate)}{held} by a Bayesian model that treats the true values as unknown, with "
            "the measurement's errors, those shared between quantities and between neighbouring columns included, and "
            f"with spatially correlated residuals. It extends the model of {CITATION}.",
            *relation.variables.notes,
            f"Sampling used seed {sampling.seed} and {sampling.chains} chains of "
            f"{relation.posteriors['corrected'].draw_count:,} draws. The slope's interval is the 95% highest "
            "posterior density interval.",
        ]
    )


def relation_reproduction(relation: RelationResult) -> tuple[str, str] | None:
    """The command line and the Python that repeat it."""
    if (recipe := relation.maps.recipe) is None:
        return None
    table = {"values": relation.values.file} if relation.values else {}
    return recipe.for_relation(relation.maps.settings.for_relations(), relation.question, relation.sampling, table)
