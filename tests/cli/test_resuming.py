"""A batch that is stopped, and run again."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stemcore.cli import main
from tests.maps.specimens import tilted_frame
from tests.seeds import seeded

COMMAND = ["map", "*.npy", "--no-report", "--jobs", "1", "--out"]


def frames(count):
    for seed in range(count):
        np.save(f"f{seed:02}.npy", tilted_frame(0, seeded(seed)).pixels)


def written(out):
    return {path.parent.name: path.stat().st_mtime_ns for path in Path(out).glob("*/maps.csv")}


# Windows cannot send Ctrl-C to just one process, so the command gives it to itself when a file appears.
# A shell's background job ignores Ctrl-C, and so would its children.
INTERRUPTIBLE = """
import pathlib, signal, threading, time

def interrupt_when_asked():
    while not pathlib.Path("interrupt").exists():
        time.sleep(0.02)
    pathlib.Path("interrupt").unlink()
    signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
threading.Thread(target=interrupt_when_asked, daemon=True).start()
import stemcore.__main__
"""


def stopped(count, stop):
    """Run the batch, stop it once so many frames are done, and return what it said and its status."""
    run = subprocess.Popen([sys.executable, "-c", INTERRUPTIBLE, *COMMAND, "out"], stderr=subprocess.PIPE, text=True)
    while len(written("out")) < count and run.poll() is None:
        time.sleep(0.02)
    stop(run)
    return run.communicate()[1], run.returncode


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_batch_that_is_killed_goes_on_to_the_same_tables():
    frames(10)
    Path("f03.npy").write_bytes(b"broken")
    said, status = stopped(2, lambda _: Path("interrupt").touch())
    assert status == 130 and "run it again" in said and "Traceback" not in said
    stopped(5, subprocess.Popen.kill)
    done = dict(sorted(written("out").items())[:-1])  # the last may have been cut short
    assert 4 <= len(done) < 8
    assert main([*COMMAND, "out"]) == main([*COMMAND, "whole"]) == 2
    assert done.items() <= written("out").items()
    tables = [path.relative_to("whole") for path in Path("whole").rglob("*.csv")]
    assert len(tables) == 10 and all(("out" / own).read_bytes() == ("whole" / own).read_bytes() for own in tables)
    assert pd.read_csv("out/batch.csv")["error"].notna().tolist() == [k == 3 for k in range(10)]
    assert Path("out/contact_sheet.png").read_bytes() == Path("whole/contact_sheet.png").read_bytes()


def test_a_changed_file_a_changed_setting_and_a_lost_result_are_noticed():
    frames(3)
    main([*COMMAND, "out"])
    before = written("out")
    np.save("f00.npy", tilted_frame(1, seeded(9)).pixels)
    Path("out/f01/analysis.stemcore").unlink()
    main([*COMMAND, "out"])
    after = written("out")
    assert {name for name, _ in before.items() & after.items()} == {"f02"}
    main([*COMMAND, "out", "--less", "mean"])
    assert not after.items() & written("out").items()


def test_no_later_batch_hands_a_folder_to_another_image_of_that_name():
    frames(2)
    main([*COMMAND, "out"])
    before = written("out")
    Path("later").mkdir()
    for seed in (0, 5):
        np.save(f"later/f0{seed}.npy", tilted_frame(1, seeded(seed)).pixels)
    main(["map", "later/*.npy", *COMMAND[2:], "out"])
    assert before.items() <= written("out").items()
    assert pd.read_csv("out/batch.csv")["folder"].tolist() == ["f00-2", "f05"]
