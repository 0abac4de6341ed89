import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis.internal.conjecture import providers

import stemcore
from tests.seeds import seeded

# Hypothesis mixes in numbers that it finds in the imported source, so any edit would change every test's examples.
if hasattr(providers, "_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants
# Shrinking a failure whose examples each take a second would outlast CI.
_PHASES = [phase for phase in Phase if phase is not Phase.shrink or "CI" not in os.environ]
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck), phases=_PHASES
)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
SMALL_SCENE = stemcore.Scene(generator="realistic", side=9, spacing=28.0, sigma=80.0)
# Nearly always enough draws for a verdict, and too few to converge.
QUICK = stemcore.FitSettings(chains=2, draws=195, warmup=40, seed=seeded(0))


def pytest_collection_modifyitems(items):
    """The longest file goes first, so that no process waits for it at the end."""
    items.sort(key=lambda item: item.path.name != "test_browser.py")


@pytest.fixture(autouse=True)
def own_shelf(tmp_path, monkeypatch):
    monkeypatch.setenv("STEMCORE_WORK_DIR", str(tmp_path / "kept work"))


@pytest.fixture(scope="session")
def shared_data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the public images in ../shared/data, which are not part of the project")
    return folder


@pytest.fixture(scope="session")
def small():
    return stemcore.simulate_image(SMALL_SCENE, seed=seeded(1))


@pytest.fixture(scope="session")
def small_windows(small):
    return stemcore.place_windows(small[0], stemcore.locate_columns(small[0]))


@pytest.fixture(scope="session")
def small_analysis(small_windows):
    return stemcore.fit(small_windows, QUICK)
