"""Two pixel sizes in the dashboard."""

import numpy as np
import pytest

from stemcore.runtime.limits import Limits
from stemcore.store.images import tiff_bytes
from stemcore.ui import page
from stemcore.ui.session.archive import open_upload
from stemcore.ui.session.gestures import Gesture
from stemcore.ui.session.jobs import Queue
from stemcore.ui.session.workspace import Workspace
from tests import rectangular
from tests.seeds import seeded
from tests.ui.test_pages import checked, labelled, opened


@pytest.mark.statistical
def test_two_typed_sizes_make_the_cell_square():
    image = rectangular.cubic((16, 24), np.random.default_rng(seeded(0)))
    workspace = Workspace(Limits(), Queue(2), lambda: True)
    open_upload(workspace, {"frame.tif": tiff_bytes(image.pixels)})
    app = opened(page.LOCATE, workspace)
    checked(labelled(app.text_input, "Pixel size").set_value("0.016, 0.024").run())
    assert workspace.snapshot.recipe.pixel_size_nm == (0.016, 0.024)
    first, second = workspace.snapshot.columns.square_vectors @ (1, 1j)
    assert second / first == pytest.approx(1j, abs=0.002)
    labelled(app.text_input, "Pixel size").set_value("0,016").run()
    assert "pixel size" in app.error[0].value and workspace.snapshot.recipe.pixel_size_nm == (0.016, 0.024)


def test_what_is_drawn_and_what_is_typed_are_both_in_the_images_pixels():
    event = {"tool": "Line", "place": None, "reach": 1, "points": [[8, 25]]}
    assert Gesture.of(event, (0.8, 1.25)).points.tolist() == [[10, 20]]
    assert Gesture.of(event | {"typed": "10,20"}, (0.8, 1.25)).points.tolist() == [[10, 20]]
