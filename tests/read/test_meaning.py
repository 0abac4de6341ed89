"""What a file says of its axes, its orientation and its detectors is followed."""

import struct
import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from PIL import Image as Picture
from PIL import ImageOps
from rsciio import emd

from stemcore import InputError, read_image
from tests.read.test_formats import FRAMES, LAST, assert_holds
from tests.read.writers import BYTES, WORDS, as_signal, save_berkeley, save_hdf5, save_mrc, save_ser, save_signal

_NM = ("nm",) * 3, (0.02,) * 3


@pytest.mark.parametrize(
    ("values", "names", "navigate", "cause"),
    [
        (WORDS, ("x", "Wavelength"), (False, False), "spectrum"),
        (WORDS, ("", ""), (True, False), "spectrum"),
        (LAST, ("y", "x", ""), (True, True, False), "spectrum"),
        (WORDS, ("ky", "kx"), (False, False), "diffraction"),
    ],
)
def test_axes_that_are_not_an_images_are_refused(tmp_path, values, names, navigate, cause):
    units, scales = (own[: values.ndim] for own in _NM)
    save_signal(tmp_path / "a.hspy", values, units, scales, names=names, navigate=navigate)
    with pytest.raises(InputError, match=cause):
        read_image(tmp_path / "a.hspy")


def test_a_scan_whose_axes_are_navigated_is_an_image(tmp_path):
    save_signal(tmp_path / "a.hspy", WORDS, navigate=(True, True))
    assert_holds(tmp_path / "a.hspy", WORDS, 0.02)
    save_signal(tmp_path / "b.hspy", LAST, *_NM, names=("", "", "time"), navigate=(True, True, False))
    assert_holds(tmp_path / "b.hspy", FRAMES[3], 0.02, frame=3)


@pytest.mark.parametrize("names", ["zyx", ("", "", "")])
def test_an_emd_file_comes_back_as_rosettasciio_was_given_it(tmp_path, names):
    for count, values in ((2, WORDS), (3, FRAMES)):
        signal = as_signal(values, ("",) * count, (1,) * count, "scan", names[-count:])
        emd.file_writer(str(path := tmp_path / f"{count}.emd"), signal)
        assert "transposed" in assert_holds(path, WORDS, frame=0)


def test_berkeley_axes_follow_their_names_or_else_their_sizes(tmp_path):
    save_berkeley(tmp_path / "a.emd", WORDS.T, (("R_x", 0.02, "[n_m]"), ("R_y", 0.02, "[n_m]")))
    assert "transposed" in assert_holds(tmp_path / "a.emd", WORDS, 0.02)
    for values in (FRAMES, LAST):
        save_berkeley(tmp_path / "a.emd", values, [("", 1, "")] * 3)
        assert_holds(tmp_path / "a.emd", FRAMES[3], frame=3)


def test_labelled_components_are_not_averaged(tmp_path):
    save_berkeley(tmp_path / "a.emd", LAST[..., :2], [("y", 1, ""), ("x", 1, ""), ("", 1, "")])
    with h5py.File(tmp_path / "a.emd", "a") as file:
        del file["data/scan/dim3"]
        file["data/scan/dim3"] = np.array([b"DPC_CoM_x", b"DPC_CoM_y"])
    assert "(DPC_CoM_x) is used" in assert_holds(tmp_path / "a.emd", FRAMES[0])
    assert_holds(tmp_path / "a.emd", FRAMES[1], signal="DPC_CoM_y")


@pytest.mark.parametrize("orientation", range(2, 9))
def test_an_image_is_the_way_up_that_its_tag_asks(tmp_path, orientation):
    (exif := Picture.Exif())[274] = orientation
    Picture.fromarray(BYTES).save(tmp_path / "a.png", exif=exif)
    Picture.fromarray(BYTES).save(tmp_path / "a.jpg", exif=exif)
    tifffile.imwrite(tmp_path / "a.tif", BYTES, extratags=[(274, "H", 1, orientation)])
    for name, shown in (("a.png", "a.png"), ("a.tif", "a.png"), ("a.jpg", "a.jpg")):
        with Picture.open(tmp_path / shown) as picture:
            assert "orientation tag" in assert_holds(tmp_path / name, np.asarray(ImageOps.exif_transpose(picture)))


def save_jeol(path, mode, value, unit):
    forming = {"ImageFormingMode": "modeMAG1", "SelectorString": "X", "ModeString": mode}
    forming |= {"SelectorValue": value, "SelectorUnitString": unit}
    described = (
        "<TemReporter><Eos><EosMode>eosTEM</EosMode></Eos>"
        "<IlluminationSystem><ImageField>modeBright</ImageField></IlluminationSystem>"
        "<ElectronGun><AccelerationVoltage>200000</AccelerationVoltage></ElectronGun>"
        f"<ImageFormingSystem>{''.join(f'<{tag}>{text}</{tag}>' for tag, text in forming.items())}"
        "</ImageFormingSystem></TemReporter>"
    )
    tags = {"extratags": [(271, "s", 0, "JEOL Ltd.")], "resolution": (100, 100), "resolutionunit": "CENTIMETER"}
    tifffile.imwrite(path, WORDS, description=described, metadata=None, **tags)


def test_a_makers_tags_give_the_pixel_size_or_show_a_diffraction_pattern(tmp_path):
    save_jeol(tmp_path / "a.tif", "MAG", 5_000_000, "")
    assert_holds(tmp_path / "a.tif", WORDS, 0.02)
    save_jeol(tmp_path / "a.tif", "DIFF", 40, "cm")
    with pytest.raises(InputError, match="diffraction"):
        read_image(tmp_path / "a.tif")
    tifffile.imwrite(tmp_path / "a.tif", WORDS, extratags=[(271, "s", 0, "JEOL Ltd.")])
    assert "pixel size is not among" in assert_holds(tmp_path / "a.tif", WORDS)
    assert assert_holds(tmp_path / "a.tif", WORDS, 0.3, pixel_size_nm=0.3) == ""
    settings = "\r\n".join(["0", "0", "0", f"{2e-11 * WORDS.shape[1] / 1024}", "AP_WD", "WD = 3 mm"]).encode()
    tifffile.imwrite(tmp_path / "zeiss.tif", WORDS, extratags=[(34118, "B", len(settings), settings)])
    assert_holds(tmp_path / "zeiss.tif", WORDS, 0.02)


def test_a_cameras_movie_is_no_stack_of_scans(tmp_path):
    save_mrc(tmp_path / "a.mrc", FRAMES, angstroms=-10)
    with pytest.raises(InputError, match="4-D STEM"):
        read_image(tmp_path / "a.mrc")


def test_an_emi_gives_its_dark_field_and_passes_over_an_empty_detector(tmp_path):
    def text(mark, words):
        return b"`\0" + mark + struct.pack("<i", len(words)) + words.encode()

    displays = [
        text(b"\0\1", f"Acquire {detector}") + text(b"@\4", f"F:\\scan_{number}.ser")
        for number, detector in enumerate(("BF", "DF4", "HAADF"), 1)
    ]
    (tmp_path / "scan.emi").write_bytes(b"".join(displays))
    for number in (1, 2):
        save_ser(tmp_path / f"scan_{number}.ser", FRAMES[number], 2e-11)
    whole = (tmp_path / "scan_1.ser").read_bytes()
    for empty in (b"", whole[:18] + bytes(4) + whole[22:76]):
        (tmp_path / "scan_3.ser").write_bytes(empty)
        notes = assert_holds(tmp_path / "scan.emi", FRAMES[2], 0.02)
        assert "(DF4) is used" in notes and "scan_3.ser is empty" in notes
        with pytest.raises(InputError, match="is empty"):
            read_image(tmp_path / "scan_3.ser")
    for name in ("BF", "scan_1"):
        assert_holds(tmp_path / "scan.emi", FRAMES[1], 0.02, signal=name)


def test_hdf5_that_another_program_holds_open_is_read(tmp_path):
    save_hdf5(tmp_path / "a.h5", image=WORDS)
    holder = "import h5py, sys; file = h5py.File(sys.argv[1], 'a'); print(flush=True); input()"
    command = [sys.executable, "-c", holder, tmp_path / "a.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        assert_holds(tmp_path / "a.h5", WORDS)
        other.communicate(b"\n")


def test_zstandard_hdf5_is_read_by_a_process_that_has_not_loaded_its_filter(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("image", data=np.full((40, 50), 3), **hdf5plugin.Zstd())
    command = [sys.executable, "-m", "stemcore", "info", tmp_path / "a.h5"]
    assert "pixel sum 6000" in subprocess.run(command, capture_output=True, text=True).stdout


def test_only_counts_that_wrapped_round_are_unwrapped(tmp_path, small):
    pixels = small[0].pixels - small[0].pixels.min()
    counts = (100 + 40_000 * pixels / pixels.max()).astype(np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", counts.view(np.int16))
    assert "stored as signed" in assert_holds(tmp_path / "a.tif", counts)
    signed = (1.6 * counts - 32_000).astype(np.int16)
    marked = np.where(counts > 39_000, -32_768, 0.8 * counts).astype(np.int16)
    for values in (signed, marked):
        tifffile.imwrite(tmp_path / "a.tif", values)
        assert "signed" not in assert_holds(tmp_path / "a.tif", values)
