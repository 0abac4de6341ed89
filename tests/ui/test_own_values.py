"""A user's own values keep their headings, whichever questions they were saved with."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import stemcore
from stemcore import Question
from stemcore.store.migrations import _value_names
from stemcore.ui.session.archive import work_of
from tests.ui.test_outdated import reopened


def assert_under_their_headings(values, table):
    for name, column in zip(values.names, values.values.T, strict=True):
        assert column == pytest.approx(table[name].to_numpy())


@pytest.mark.parametrize("later", [Question("height", "Ti"), Question("height", "Ti", "thickness")])
def test_values_that_another_question_read_are_saved_with_their_names(small_analysis, tmp_path, later):
    table = small_analysis.maps.table().query("site == 'A'")[["x", "y"]]
    table["Ti"], table["thickness"] = np.random.default_rng(0).normal((0.5, 20), (0.1, 3), (len(table), 2)).T
    table.to_csv(tmp_path / "eds.csv", index=False)
    first = stemcore.relate(
        small_analysis.maps, Question("height", "thickness", "Ti"), values=tmp_path / "eds.csv", draws=20
    )
    first.save(tmp_path / "first.stemcore")

    workspace = reopened((tmp_path / "first.stemcore").read_bytes())
    workspace.questions.choose(later)
    key = workspace.questions.key_for(workspace.maps)
    answer = stemcore.relate(small_analysis.maps, later, values=tmp_path / "eds.csv", draws=20).result
    workspace.questions.keep(key, replace(answer, values=key.asking.values))

    again = reopened(work_of(workspace).content())
    answers = again.questions.answers_for(again.maps)
    assert {own.question for own in answers} == {first.result.question, later}
    for own in answers:
        assert_under_their_headings(own.values, table)
        again.questions.choose(own.question)
        assert again.questions.answer_for(again.maps).question == own.question


@pytest.mark.parametrize("name", ["refused", "exchanged"])
def test_the_releases_files_open_with_each_value_under_its_heading(shared_data, name):
    folder = shared_data.parent / "released/ee8c852/dashboard"
    workspace = reopened((folder / f"{name}.stemcore").read_bytes())
    answers = [own for own in workspace.questions.answers_for(workspace.maps) if own.values]
    assert len(answers) >= 3
    for own in answers:
        assert_under_their_headings(own.values, pd.read_csv(folder / "eds.csv"))


@pytest.mark.parametrize(
    ("first_row", "names"),
    [
        ("x = 1,5, y = 2,5, t, nm = 23,1, t, nm (sd) = 1, TI = nothing.", ["t, nm", "Ti"]),
        (
            "X = 1.5, Y = 2.5, height = 3.0, Ti = 0.4. Lines that start with # are passed over (1).",
            ["own:height", "Ti"],
        ),
        ("", ["Ti"]),
    ],
)
def test_an_old_files_names_come_from_how_its_table_was_read(first_row, names):
    question = {"response": "height", "covariate": "Ti", "hold": None, "site": "A"}
    assert _value_names({"question": question, "values_reading": f"a.csv is read; the first has {first_row}"}) == names
