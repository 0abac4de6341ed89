import io
import subprocess
import sys

import numpy as np
import pandas as pd

from stemcore.runtime.files import csv_bytes
from stemcore.runtime.locks import sole_use
from stemcore.runtime.progress import progress_bar


def test_no_text_in_a_table_runs_as_a_formula_and_numbers_keep_their_sign():
    table = pd.DataFrame(
        {
            "=heading": [-1.23456, np.nan],
            "mixed": ["@a", -2],
            "kind": pd.Categorical(["+b", None]),
            "name": ["Säule, 1", "=c"],
        }
    )
    assert csv_bytes(table, 3).decode() == "'=heading,mixed,kind,name\n-1.23,'@a,'+b,\"Säule, 1\"\n,-2,,'=c\n"
    assert table["name"][1] == "=c"


def test_a_lock_leaves_nothing_behind(tmp_path):
    with sole_use(tmp_path / "new" / "out"):
        pass
    assert not list(tmp_path.iterdir())


def test_a_run_that_died_does_not_keep_its_folder_locked(tmp_path):
    script = (
        "import os, pathlib; from stemcore.runtime.locks import sole_use\n"
        f"with sole_use(pathlib.Path({str(tmp_path)!r})): os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
    with sole_use(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


def test_progress_is_drawn_only_on_a_terminal(monkeypatch):
    def drawn(is_terminal):
        stream = io.StringIO()
        stream.isatty = lambda: is_terminal
        monkeypatch.setattr(sys, "stderr", stream)
        with progress_bar() as show:
            show(0.5, "1 of 2 {images}")
            show(0.25, "more draws", 75)
        return stream.getvalue()

    assert drawn(is_terminal=False) == ""
    assert "1 of 2 {images}" in drawn(is_terminal=True)
    assert "more draws, 01:15 left" in drawn(is_terminal=True)
