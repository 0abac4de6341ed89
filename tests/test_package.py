"""The rules of the tree, and what happens where it cannot be written to."""

import doctest
import inspect
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import stemcore
from stemcore.store.images import tiff_bytes
from tests.conftest import ROOT


@pytest.mark.parametrize(
    ("module", "line", "contract"),
    [
        ("paper/priors.py", "def late():\n    import stemcore.present.text", "those after it"),
        ("present/text.py", "import streamlit", "Streamlit"),
        ("data/columns.py", "import stemcore.data.windows", "within a package"),
    ],
)
def test_a_wrong_import_breaks_the_contract(tmp_path, module, line, contract):
    shutil.copytree(ROOT / "stemcore", tmp_path / "stemcore", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    with (tmp_path / "stemcore" / module).open("a") as file:
        file.write(f"\n{line}\n")
    command = [sys.executable, "-c", "from importlinter.cli import lint_imports_command as run; run()"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, encoding="utf-8", errors="replace")
    assert done.returncode == 1
    assert f"{contract} BROKEN" in done.stdout


def test_few_modules_lie_loose():
    assert len(list((ROOT / "stemcore").glob("*.py"))) <= 6


@pytest.mark.parametrize("name", [name for name in stemcore.__all__ if name[0].islower()] + ["Sampler"])
def test_a_public_function_has_an_example_that_runs(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(getattr(stemcore, name))
    assert all(
        re.search(rf"(?m)^[\w*, ]*\b{word}\b", text) for word in inspect.signature(getattr(stemcore, name)).parameters
    )
    example = doctest.DocTestParser().get_doctest(text, {"stemcore": stemcore, "numpy": np}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_manuals_calls_are_ones_that_can_be_made():
    calls = re.findall(r"`(\w+)\(([^`]+)\)`", (ROOT / "docs/library.md").read_text(encoding="utf-8"))
    calls = [(name, arguments) for name, arguments in calls if name in stemcore.__all__ and arguments != "..."]
    assert len(calls) > 10
    for name, arguments in calls:
        by_place, _, by_name = (re.findall(r"(?<!=)\b\w+", part) for part in arguments.partition("*,"))
        signature = inspect.signature(getattr(stemcore, name))
        assert list(signature.bind(*by_place, **dict.fromkeys(by_name)).arguments) == by_place + by_name


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs/library.md").read_text(encoding="utf-8")
    for name in stemcore.__all__:
        assert getattr(stemcore, name)
        assert name in manual


def test_the_readmes_python_runs(tmp_path, monkeypatch, capsys, small):
    (tmp_path / "frame.tif").write_bytes(tiff_bytes(small[0].pixels))
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)[1], {})
    assert "hierarchical" in capsys.readouterr().out


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    script = (
        "import numpy as np; from stemcore.locate.refine import weighted_centres;"
        "print(weighted_centres(np.pad([[1.0]], 4), np.array([[3.0, 5.0]]), 2, disc=False))"
    )
    environment = os.environ | {"STEMCORE_CACHE_DIR": str(tmp_path / "file" / "cache")}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[[4. 4.]]"
