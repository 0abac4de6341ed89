"""The gamma of an export is learned, and nothing else passes for one."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from stemcore import Image, locate_columns, read_image, simulate_image
from stemcore.checks.response import response_checks
from stemcore.measure.response import LINEAR, Response, learn_response, linearised
from stemcore.measure.response_overlaps import overlap_evidence
from stemcore.measure.whole_frame import starting_columns
from stemcore.simulate.scene import ALL_FAULTS, CROWDED
from tests.measure.exports import exported
from tests.measure.frames import filled_frame
from tests.seeds import seeded


@cache
def raw_pixels():
    return filled_frame(replace(ALL_FAULTS, side=23), seeded(0)).pixels


def start_of(image):
    return starting_columns(locate_columns(image))


def response_of(image):
    return learn_response(image, start_of(image))


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("gamma", "export"),
    [
        (0.45, {}),
        (0.45, {"clipped": 0.005, "white": 65535}),
        (0.5, {"inverted": "before"}),
        (2.0, {}),
        (2.0, {"inverted": "after"}),
    ],
)
def test_the_gamma_is_found(gamma, export):
    response = response_of(exported(raw_pixels(), gamma, **export))
    assert abs(np.log(response.gamma / gamma)) < 3 * response.log_sd
    assert abs(np.log(response.gamma)) > response.log_sd


def test_the_scans_direction_does_not_matter():
    image = exported(raw_pixels(), 0.45)
    upright = response_of(image)
    turned = response_of(Image(image.pixels.T))
    assert abs(np.log(upright.gamma / turned.gamma)) < upright.log_sd / 2


@pytest.mark.statistical
@pytest.mark.parametrize(
    "faults",
    [
        {},
        {"jitter": 1.0, "flicker": 0.05, "lag": 2.0},
        {"blur": 1.5},
        {"gain": 0.0, "beta0": 1000.0},
        {"gain": 130.0, "offset": 1e4},
    ],
)
def test_a_raw_frame_is_linear_even_if_it_saturates(faults):
    image, _ = simulate_image(replace(ALL_FAULTS, side=14, **faults), seed=seeded(0))
    start = start_of(image)
    assert learn_response(image, start) == LINEAR
    assert learn_response(Image(np.minimum(image.pixels, np.quantile(image.pixels, 0.98))), start) == LINEAR


@pytest.mark.statistical
def test_the_overlaps_tell_a_square_root_from_constant_noise():
    powers = np.geomspace(0.4, 2.5, 5)
    for scene, gamma in ((CROWDED, 0.4), (replace(CROWDED, gain=0.0, sigma=40.0), 1.0)):
        image = exported(filled_frame(replace(scene, side=23), seeded(0)).pixels, gamma)
        evidence = overlap_evidence(image.pixels / 255, image.pixels == 255, start_of(image), powers)
        assert (evidence[-1] > evidence[2]) == (gamma < 1)


def test_the_fit_starts_from_the_linear_columns():
    linear = start_of(exported(raw_pixels(), 1.0))
    image = exported(raw_pixels(), 0.5)
    undone, start = linearised(image, start_of(image), Response(0.5, 0.1, 0, 255))
    assert undone.pixels == pytest.approx(exported(raw_pixels(), 1.0).pixels, abs=1.5)  # both are rounded
    assert start.widths == pytest.approx(linear.widths, rel=0.15)
    assert start.values[:, 2].max() == pytest.approx(linear.values[:, 2].max(), rel=0.15)


def test_the_note_gives_the_gamma_and_the_units():
    assert not list(response_checks(LINEAR))
    (found,) = response_checks(Response(0.5, 0.1, 0, 255))
    assert "0.50 (0.41 to 0.61)" in found.text and "linear greys from 0 to 255" in found.text
    (doubted,) = response_checks(Response(1.0, 0.1, 0, 255))
    assert "taken as linear" in doubted.text and "its own greys" in doubted.text


@pytest.mark.parametrize("name", ["pmn/pmn.npy", "images/STO_raw.tif", "crystals/test_ADF_cropped.hdf5"])
def test_real_raw_frames_are_linear(shared_data, name):
    assert response_of(read_image(shared_data / name)) == LINEAR


@pytest.mark.parametrize("white", [1, 255])
@pytest.mark.parametrize("name", ["pmn/pmn.npy", "images/STO_raw.tif", "images/STO_ADF.hdf5"])
def test_real_frames_that_are_only_rescaled_stay_linear(shared_data, name, white):
    pixels = read_image(shared_data / name).pixels
    greys = white * (pixels - pixels.min()) / np.ptp(pixels)
    assert response_of(Image(np.rint(greys) if white > 1 else greys)) == LINEAR
