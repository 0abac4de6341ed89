"""What a reader should know about how the maps were made, as sentences with stable codes.

The locator's own sentences are not among them: `checks.locating` sorts those, for every kind of result.
"""

from stemcore.data.columns import A
from stemcore.maps.crystal import CrystalMaps
from stemcore.present.maps import words
from stemcore.present.maps.scan_words import distortion_sentence, flags_sentence


def map_notes(maps: CrystalMaps) -> list[tuple[str, str]]:
    """List a (code, sentence) for each thing that bears on reading these maps. None is a reason to doubt them."""
    sentences = {
        "known_cell": words.known_cell_sentence(maps),
        "crystal_geometry": words.geometry_sentence(maps),
        "c_axis": words.c_axis_sentence(maps),
        "shared_ellipticity": words.probe_sentence(maps),
        "scan_distortion": distortion_sentence(maps),
        "flagged_columns": flags_sentence(maps.survey.measurement),
    }
    if maps.survey.could_have("displacement", A):
        sentences["mistilt"] = words.MISTILT
    if not maps.settings.lattice_constant:
        sentences["uncalibrated"] = words.CALIBRATION
    notes = [("image", sentence) for sentence in maps.image.notes]
    notes += [(code, words.with_elements(maps, sentence)) for code, sentence in sentences.items() if sentence]
    return notes
