"""Places, names, clusters and processes that let a command down."""

import ctypes
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import LocalCluster

import stemcore
from stemcore.cli import main
from stemcore.runtime.cache import cache_folder
from stemcore.workflow.warm_up import PRESETS

IS_WINE = sys.platform == "win32" and hasattr(ctypes.windll.ntdll, "wine_get_version")


@pytest.fixture
def image(tmp_path, monkeypatch, small):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", small[0].pixels)
    return Path("a.npy")


@pytest.mark.parametrize("command", ["map a.npy", "locate a.npy", "study --datasets 1", "simulate"])
def test_an_output_whose_name_is_too_long_is_refused(image, capsys, command):
    assert main([*command.split(), "--out", "x" * 300 + ".tif"]) == 2
    said = capsys.readouterr().err  # the cause is in the system's own words
    assert "x" * 300 in said and "be written" in said and "choose another place" in said


def test_an_output_in_a_closed_folder_is_refused(image, capsys, monkeypatch):
    """Permissions do not bind the administrator, whom tests often run as."""

    def stat(path, real=os.stat, **options):
        if "closed" in Path(str(path)).parts[:-1]:
            raise PermissionError(13, "Permission denied", str(path))
        return real(path, **options)

    monkeypatch.setattr(os, "stat", stat)
    assert main(["map", "a.npy", "--out", "closed/out"]) == 2
    assert "permission denied" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow only Unicode names")
def test_a_latin_1_name_goes_through_a_batch(image):
    (odd := Path(os.fsdecode(b"S\xe4ule.npy"))).write_bytes(image.read_bytes())
    assert main(["map", "a.npy", str(odd), "--out", "out"]) == 0
    assert list(pd.read_csv("out/batch.csv")["image"]) == ["a.npy", "Säule.npy"]
    assert "Säule.npy" in Path("out/Säule/report.html").read_text(encoding="utf-8")
    assert stemcore.load_analysis("out/Säule/analysis.stemcore").image.name == "Säule.npy"


@pytest.mark.skipif(IS_WINE, reason="Dask waits for ever for a clock as coarse as that of Windows")
def test_a_cluster_with_no_workers_is_named_and_so_is_its_end(image):
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        flags = ["map", "a.npy", "--out", "out", "--scheduler", cluster.scheduler_address]
        command = subprocess.Popen([sys.executable, "-m", "stemcore", *flags], stderr=subprocess.PIPE, text=True)
        assert "has no workers" in command.stderr.readline()
    said = command.communicate(timeout=120)[1]
    assert command.returncode == 2 and "has stopped" in said and "Traceback" not in said


def test_another_python_has_another_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("STEMCORE_CACHE_DIR", str(tmp_path))
    own = cache_folder.__wrapped__(tmp_path)
    monkeypatch.setattr(sys.implementation, "cache_tag", "cpython-399")
    assert cache_folder.__wrapped__(tmp_path) != own


def test_the_compiler_ends_with_whoever_started_it(tmp_path):
    settings = os.environ | {"STEMCORE_CACHE_DIR": str(tmp_path)}
    parent = psutil.Popen([sys.executable, "-m", "stemcore.warmup"], env=settings)
    # On Windows, a child whose parent is killed in the very act of creating it never starts at all.
    children = []
    while len(children) < len(PRESETS) or not all(child.memory_info().rss > 20e6 for child in children):
        time.sleep(0.05)
        children = parent.children()
    parent.kill()

    def is_running(child):
        try:
            return child.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    while any(map(is_running, children)):
        time.sleep(0.05)
    assert not list(tmp_path.rglob("*_add_tiles*.nbc"))
