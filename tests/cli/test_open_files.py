"""A result that another program holds open, as Excel does, stops a run whole, until it is closed."""

import contextlib
import errno
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from stemcore import InputError
from stemcore.cli import main
from stemcore.runtime.files import mark_outdated, write_files
from stemcore.store.folder import is_whole


@contextlib.contextmanager
def held_open(name):
    """Keep a file open. Where the system would still let it be renamed or removed, refuse as Windows does."""
    held = Path(name).absolute()

    def refusing(operation):
        def attempt(*paths, **options):
            if held in [Path(path).absolute() for path in paths]:
                raise PermissionError(errno.EACCES, "Access is denied", str(paths[0]))
            return operation(*paths, **options)

        return attempt

    with held.open("rb"), pytest.MonkeyPatch.context() as patch:
        if sys.platform != "win32":
            for operation in ("replace", "rename", "unlink"):
                patch.setattr(os, operation, refusing(getattr(os, operation)))
        yield


def contents():
    return {path.as_posix(): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("held", ["first", "last", "stale"])
def test_files_are_written_and_removed_all_or_none(held):
    write_files({Path(name): b"old" for name in ("first", "last", "stale")})
    before = contents()
    new = {Path(name): b"new" for name in ("first", "added", "last")}
    with held_open(held), pytest.raises(InputError, match=f"^{held} cannot be replaced .* close it"):
        write_files(new, remove=[Path("stale")])
    assert contents() == before
    write_files(new, remove=[Path("stale")])
    assert contents() == {"first": b"new", "added": b"new", "last": b"new"}


@pytest.mark.parametrize("step", range(5))
def test_ctrl_c_between_two_renames_leaves_the_old_files(monkeypatch, step):
    write_files({Path("first"): b"old", Path("last"): b"old"})
    before = contents()
    steps = iter(range(100))

    def rename(source, target, real=Path.replace):
        if next(steps) == step:
            raise KeyboardInterrupt
        return real(source, target)

    monkeypatch.setattr(Path, "replace", rename)
    with pytest.raises(KeyboardInterrupt):
        write_files({Path(name): b"new" for name in ("first", "added", "last")})
    assert contents() == before


def test_files_are_marked_as_outdated_all_or_none():
    paths = [Path("first"), Path("last")]
    write_files(dict.fromkeys(paths, b"old"))
    with held_open("last"), pytest.raises(InputError, match=r"^last cannot be replaced"):
        mark_outdated(paths)
    assert set(contents()) == {"first", "last"}


@pytest.mark.parametrize(
    ("images", "held"),
    [
        ("a.npy", "maps.csv"),
        ("a.npy", "report.html"),
        ("a.npy b.npy", "b/maps.csv"),
        ("a.npy b.npy", "batch.csv"),
        ("a.npy b.npy", "contact_sheet.png"),
    ],
)
def test_maps_are_left_as_they_were_and_replaced_once_the_file_is_closed(small, capsys, images, held):
    for name in images.split():
        np.save(name, small[0].pixels)
    command = ["map", *images.split(), "--out", "out"]
    assert main(command if held == "report.html" else [*command, "--no-report"]) == 0
    before = contents()
    rerun = [*command, "--no-report", "--pixel-size-nm", "0.02"]
    with held_open(Path("out", held)):
        assert main(rerun) == 2
    assert f"{Path('out', held)} cannot be replaced" in capsys.readouterr().err
    assert contents() == before
    assert main(rerun) == 0
    for table in Path("out").rglob("maps.csv"):
        assert is_whole(table.parent)
        assert table.read_bytes() != before[table.as_posix()]
    assert set(contents()) == set(before) - {"out/report.html"}


def test_a_studys_tables_stay_a_pair(capsys):
    command = ["study", "--side", "7", "--models", "simple", "--draws", "20", "--out", "out", "--datasets"]
    assert main([*command, "1"]) == 0
    tables = {name: content for name, content in contents().items() if name.endswith(".csv")}
    Path("out/study.csv").write_bytes(b"older")
    with held_open("out/alpha1.csv"):
        assert main([*command, "1"]) == 2
    assert "alpha1.csv cannot be replaced" in capsys.readouterr().err
    assert Path("out/study.csv").read_bytes() == b"older"
    assert main([*command, "1"]) == 0
    assert tables.items() <= contents().items()
