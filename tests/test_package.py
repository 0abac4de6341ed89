"""The rules of the tree, and what happens where it cannot be written to."""

import ast
import os
import re
import subprocess
import sys

import numba
import numpy as np

import stemcore
from stemcore.io.formats.pictures import tiff_bytes
from stemcore.warmup import update_types
from tests.conftest import ROOT
from tests.reference import TOYS


def test_only_the_dashboard_imports_streamlit():
    importers = set()
    for path in (ROOT / "stemcore").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = (
                [alias.name for alias in node.names] if isinstance(node, ast.Import) else [getattr(node, "module", "")]
            )
            if any(str(name).startswith("streamlit") for name in names):
                importers.add(path.relative_to(ROOT / "stemcore").parts[0])
    assert importers == {"ui"}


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


def test_the_helper_process_compiles_for_the_chains_that_are_run():
    toy = TOYS["paper"]
    state = toy.draw_prior(rng := np.random.default_rng(0))
    assert update_types() == (numba.typeof(rng), numba.typeof(toy.chain(state, toy.draw_data(state, rng))))


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    script = (
        "import numpy as np; from stemcore.locate.refine import weighted_centres;"
        "print(weighted_centres(np.pad([[1.0]], 4), np.array([[3.0, 5.0]]), 2, disc=False))"
    )
    environment = os.environ | {"STEMCORE_CACHE_DIR": str(tmp_path / "file" / "cache")}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[[4. 4.]]"
