import io

import tifffile

import stemcore
from stemcore.store.interchange import layers_bytes


def test_the_layers_hold_every_sites_heights_and_only_the_first_sites_lattice(small, small_windows):
    maps = stemcore.map_crystal(small[0], small_windows.columns)
    with tifffile.TiffFile(io.BytesIO(layers_bytes(maps.crystal))) as file:
        names = {label.partition(" (")[0] for label in file.imagej_metadata["Labels"]}
    assert {"image", "A height", "B height", "A spacing_1"} <= names
    assert "B spacing_1" not in names
