"""The notes on a crystal's maps, and their codes."""

from dataclasses import replace

from stemcore import MapSettings
from stemcore.present.maps.notes import map_notes
from tests.maps.truths import mapped
from tests.seeds import seeded


def test_each_note_has_a_code_and_is_given_where_it_applies():
    maps = mapped(seeded(0))[0].crystal
    notes = dict(map_notes(maps))
    assert {"c_axis", "scan_distortion", "mistilt", "uncalibrated"} <= notes.keys()
    assert not {"image", "known_cell", "crystal_geometry"} & notes.keys()

    binned = replace(maps.image, notes=("It was binned.",))
    notes = dict(map_notes(replace(maps, image=binned, settings=MapSettings(lattice_constant=390.5))))
    assert notes["image"] == "It was binned."
    assert "390.5 pm" in notes["known_cell"]
    assert "uncalibrated" not in notes
