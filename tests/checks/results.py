"""Read a result's checks, and make results whose draws are chosen."""

from dataclasses import replace

from stemcore.checks.records import warning_texts


def warnings_of(answer):
    return warning_texts(answer.checklist())


def codes_of(answer):
    """List the codes of the errors and warnings."""
    return [check.code for check in answer.checklist() if check.severity != "note"]


def with_result(answer, **changes):
    return replace(answer, result=replace(answer.result, **changes))


def with_draws(answer, model, **draws):
    """Give an answer that has only this model, with only these draws."""
    return with_result(answer, posteriors={model: replace(answer.posteriors[model], draws=draws)})
