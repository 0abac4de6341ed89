import sys

import platformdirs
import pytest
from platformdirs.macos import MacOS
from platformdirs.unix import Unix

from stemcore.ui.session.shelf import Label, Shelf, new_key
from stemcore.ui.session.work_folder import work_folder

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows' folders cannot be moved for one test")


@pytest.mark.parametrize("platform", [Unix, MacOS])
def test_work_that_version_0_3_kept_is_still_found(tmp_path, monkeypatch, platform):
    for variable in ("STEMCORE_WORK_DIR", "XDG_STATE_HOME", "XDG_DATA_HOME", "LOCALAPPDATA"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(platformdirs, "PlatformDirs", platform)
    key = new_key()
    earlier = Shelf(tmp_path / ".local/state/stemcore/work", 1e6)
    earlier.put(key, Label("frame.tif", "columns"), {"state": lambda: b"work"}, "").result()
    for _ in range(2):
        shelf = Shelf(work_folder(), 1e6)
        assert shelf.folder == platform("stemcore").user_state_path / "work"
        assert [kept.key for kept in shelf.listing()] == [key]
        assert shelf.read(key, "state") == b"work"
