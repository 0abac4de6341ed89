from types import SimpleNamespace

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import stemcore
from tests.conftest import ROOT


def test_the_tour_runs_and_its_results_show_themselves(tmp_path):
    notebook = nbformat.read(ROOT / "docs/tour.ipynb", 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}}).execute()
    image, maps, _, fit, relation = (cell.outputs[-1]["data"] for cell in notebook.cells if cell.cell_type == "code")
    assert "image/png" in image and "Two domains" in maps["text/html"] and "<img" in maps["text/html"]
    assert all("Found:" in shown["text/html"] and "<table" in shown["text/html"] for shown in (fit, relation))


def stand_in(data):
    """With those attributes of a HyperSpy signal that are used."""
    axes = [SimpleNamespace(scale=1.0, units="<undefined>") for _ in data.shape]
    manager = SimpleNamespace(signal_axes=axes[:2], navigation_axes=axes[2:])
    manager.signal_dimension, manager.navigation_dimension = 2, data.ndim - 2
    return SimpleNamespace(data=data, axes_manager=manager, metadata=SimpleNamespace(General=SimpleNamespace(title="")))


@pytest.mark.parametrize("is_real", [False, True])
def test_an_image_from_a_hyperspy_signal(is_real):
    make = pytest.importorskip("hyperspy.api").signals.Signal2D if is_real else stand_in
    signal = make(data := np.arange(600.0).reshape(20, 30))
    assert stemcore.Image(signal).pixel_size_nm is None
    signal.metadata.General.title = "HAADF"
    for axis, scale in zip(signal.axes_manager.signal_axes, (0.2, 0.3), strict=True):
        axis.scale, axis.units = scale, "Å"
    image = stemcore.Image(signal)
    assert np.array_equal(image.pixels, data) and image.name == "HAADF"
    assert (image.pixel_size_nm.x, image.pixel_size_nm.y) == pytest.approx((0.02, 0.03))
    assert stemcore.Image(signal, 0.5).pixel_size_nm == 0.5
    with pytest.raises(stemcore.InputError, match="stack"):
        stemcore.Image(make(np.zeros((3, 20, 30))))
