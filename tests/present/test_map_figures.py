"""The maps' figures show the numbers, on the screen and in print."""

import io
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image as Picture

from stemcore import Maps, MapSettings
from stemcore.maps.quantities import QUANTITIES
from stemcore.present.maps import colours, screen
from stemcore.present.maps.graphs import directions_sheet, profile_sheet
from stemcore.present.maps.pictures import MapView, map_sheet
from stemcore.present.maps.printed import printed
from stemcore.present.plots.picture import round_length
from tests.maps.truths import mapped


@pytest.fixture
def wall():
    """Displaced by 1 px to the right in the upper half, and to the left in the lower; 20 pm a pixel."""
    maps, _ = mapped(polar=1.0, wall=180.0, boundary=90.0)
    return replace(maps.crystal, image=replace(maps.image, pixel_size_nm=0.02))


def test_arrows_and_the_scale_bar_are_to_scale(wall):
    pane = map_sheet(wall, MapView()).pane
    arrows, sample = (patches.outlines[:, 3] - patches.outlines[:, [0, 6]].mean(axis=1) for patches in pane.patches)
    (shown,) = [float(label.text[:-3]) for label in pane.labels if label.text.endswith(" pm")]
    assert np.allclose(arrows * shown / sample[0, 0], 20 * wall.vectors(0).values)
    (shown,) = [float(label.text[:-3]) for label in pane.labels if label.text.endswith(" nm")]
    assert np.ptp(pane.lines[-1].paths[0, :, 0]) * 0.02 == pytest.approx(shown)


@pytest.mark.statistical
def test_what_cannot_be_told_from_zero_is_grey(wall):
    field = wall.field("displacement_x", 0)
    flagged = np.mean(~field.is_unflagged[field.defined])  # by chance, and so given wide errors
    for maps, low, high in ((wall, 0, flagged), (mapped()[0].crystal, 0.8, 1)):
        assert low <= np.mean((map_sheet(maps, MapView()).pane.patches[0].colours == colours.MUTED).all(axis=1)) <= high


def test_the_wheel_is_even_and_the_diverging_scale_is_pale_at_zero():
    shades = colours.on_wheel(np.linspace(0, 2 * np.pi, colours.HUES, endpoint=False)) / 255
    linear = np.where(shades < 0.04045, shades / 12.92, ((shades + 0.055) / 1.055) ** 2.4)
    assert np.ptp(116 * np.cbrt(linear @ (0.2126, 0.7152, 0.0722))) < 6  # CIE lightness; a plain rainbow spans 65
    assert len(np.unique(shades, axis=0)) == colours.HUES
    below, zero, above = colours.on_scale(np.array([0, 0.5, 1]), colours.DIVERGING)
    assert below.argmax() == 2 and zero.min() > 240 and above.argmax() == 0


def test_a_printed_map_is_the_right_way_up(wall, tmp_path):
    Maps(wall).save_figure(tmp_path / "map.PNG", "displacement_x")
    picture = Picture.open(tmp_path / "map.PNG")
    assert picture.width >= 2000 and picture.info["dpi"][0] == pytest.approx(600, abs=1)
    upper, lower = (np.array(picture.getpixel((picture.width // 4, y))[:3]) for y in (600, 1700))
    assert (upper.argmax(), lower.argmax()) == (0, 2)


@pytest.mark.parametrize("name", [name for name, own in QUANTITIES.items() if own.group not in ("bonds", "count")])
def test_every_map_has_its_cells_hover_and_key(wall, name):
    maps = replace(wall, settings=MapSettings(reference=(0, 0, 150, 150), line=(20, 20, 200, 250)))
    table = maps.table().query("site == 'B'").dropna(subset=name)
    for uncertainty in (False, True):
        sheet = map_sheet(maps, MapView(name, 1, uncertainty, arrows=False))
        assert len(sheet.pane.patches[0].outlines) == len(table)
        value, reach = sheet.pane.hovers[0].numbers.T[:2]
        assert np.allclose(value / reach, table[name] / (1.96 * table[f"{name}_sd"]))
        assert len(sheet.key.labels) >= 3
    assert Maps(maps).figure(name).layout.title.text.startswith("A columns")


def test_every_kind_of_figure_prints_with_its_words(wall):
    sheets = [map_sheet(wall, MapView()), directions_sheet(wall, 0), profile_sheet(wall, "displacement", 0, 2)]
    for sheet, expected in zip(sheets, ("1 nm", "90°", "Displacement (pm)"), strict=True):
        assert expected in [text.text for text in ElementTree.fromstring(printed(sheet, "svg")).iter()]
        assert Picture.open(io.BytesIO(printed(sheet, "png"))).width > 1200


def test_a_large_map_is_sent_as_one_picture(wall, monkeypatch):
    monkeypatch.setattr(screen, "_MOST_SHAPES", 100)
    assert [trace.type for trace in Maps(wall).figure("height").data].count("image") == 1


def test_round_lengths():
    assert [round_length(most) for most in (0.019, 1, 4.9, 730)] == pytest.approx([0.01, 1, 2, 500])
