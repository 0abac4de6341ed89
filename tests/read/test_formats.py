"""Conventions of single formats, on files made here and on public ones."""

import struct
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image as Picture
from scipy.io import savemat

from stemcore import InputError, read_image
from stemcore.read.columns_csv import parse_columns
from stemcore.read.text import decode
from stemcore.runtime.limits import Limits
from tests.read.writers import (
    BYTES,
    WORDS,
    save_berkeley,
    save_hdf5,
    save_matlab_hdf5,
    save_mrc,
    save_ser,
    save_signal,
    save_velox,
)

FRAMES = np.array([WORDS, WORDS[::-1], WORDS // 2, WORDS[:, ::-1], WORDS // 3])
LAST = np.moveaxis(FRAMES, 0, 2)
TIME = ("time", 1.0, "[s]")
DOWN = ("y", 0.02, "[n_m]")
ACROSS = ("x", 0.02, "[n_m]")


def assert_holds(path, values, nm=None, **options):
    image = read_image(path, **options)
    assert np.array_equal(image.pixels, values)
    assert image.pixel_size_nm == pytest.approx(nm)
    return " ".join(image.notes)


STACKS = {
    "first.emd": (lambda path: save_berkeley(path, FRAMES, (TIME, DOWN, ACROSS)), 0.02),
    "last.emd": (lambda path: save_berkeley(path, LAST, (DOWN, ACROSS, TIME)), 0.02),
    "velox.emd": (lambda path: save_velox(path, {"HAADF": LAST}), 0.02),
    "eds.emd": (lambda path: save_velox(path, {"Sr": LAST[..., 1:2] / 2, "HAADF": LAST}, with_eds=True), 0.02),
    "stack.hspy": (lambda path: save_signal(path, FRAMES, ("s", "nm", "nm"), (1, 0.02, 0.02)), 0.02),
    "stack.mrc": (lambda path: save_mrc(path, FRAMES), 0.02),
    "first.npy": (lambda path: np.save(path, FRAMES), None),
    "last.npy": (lambda path: np.save(path, LAST), None),
    "last.h5": (lambda path: save_hdf5(path, frames=LAST), None),
    "stack.mat": (lambda path: savemat(path, {"frames": LAST}), None),
    "new.mat": (lambda path: save_matlab_hdf5(path, frames=LAST), None),
    "pages.tif": (lambda path: tifffile.imwrite(path, FRAMES, compression="lzw"), None),
    "unnamed.tif": (lambda path: tifffile.imwrite(path, FRAMES, imagej=True), None),
    "one-header.tif": (lambda path: tifffile.imwrite(path, FRAMES, imagej=True, truncate=True, byteorder=">"), None),
}


@pytest.mark.parametrize("name", STACKS)
def test_a_stack_is_cut_along_its_frames(tmp_path, name):
    write, nm = STACKS[name]
    write(tmp_path / name)
    for frame in (0, 3):
        assert_holds(tmp_path / name, FRAMES[frame], nm, frame=frame)
    assert_holds(tmp_path / name, FRAMES.mean(axis=0), nm, align=False)


@pytest.mark.parametrize("name", [name for name in STACKS if name.endswith((".tif", ".mrc", ".npy"))])
def test_a_stack_is_never_read_as_whole_after_a_cut(tmp_path, name):
    STACKS[name][0](path := tmp_path / name)
    content = path.read_bytes()
    for length in range(40, len(content) - 20, 97):
        path.write_bytes(content[:length])
        try:
            pixels = read_image(path, align=False).pixels
        except InputError as error:
            assert "cut short" in str(error)
        else:
            assert np.array_equal(pixels, FRAMES.mean(axis=0)), length


@pytest.mark.parametrize(
    ("values", "options", "nm"),
    [
        (BYTES.view(np.int8), {}, 0.02),
        (BYTES.view(np.int8), {"imod_flags": 1}, 0.02),
        (BYTES, {"imod_flags": 0}, 0.02),
        (BYTES, {"limits": (1, 255)}, 0.02),
        (WORDS.astype(np.float32), {"order": ">"}, 0.02),
        (WORDS.view(np.int16), {"order": ">", "extra": bytes(80)}, 0.02),
        (BYTES.astype(np.float16), {"angstroms": 0}, None),
        (WORDS, {"angstroms": -10}, None),
        (WORDS, {"angstroms": 1}, None),
        (WORDS, {"angstroms": 1, "extra": struct.pack("<44xf", 3e-11).ljust(2**17, b"\0")}, 0.03),
    ],
)
def test_mrc(tmp_path, values, options, nm):
    save_mrc(tmp_path / "a.mrc", values, **options)
    assert_holds(tmp_path / "a.mrc", values, nm)


def test_named_channels_are_signals(tmp_path):
    pair = FRAMES[:2]
    tifffile.imwrite(tmp_path / "a.tif", pair, imagej=True, metadata={"axes": "CYX", "Labels": ["ABF", "HAADF"]})
    assert "(0: ABF, 1: HAADF); HAADF is used" in assert_holds(tmp_path / "a.tif", pair[1])
    described = {"axes": "CYX", "Channel": {"Name": ["HAADF", "BF"]}, "PhysicalSizeX": 16, "PhysicalSizeXUnit": "pm"}
    tifffile.imwrite(tmp_path / "a.ome.tif", pair, metadata=described)
    assert_holds(tmp_path / "a.ome.tif", pair[1], 0.016, signal="bf")


def test_channels_of_a_series_are_never_mixed(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", np.stack([FRAMES, FRAMES // 2], axis=1), imagej=True, metadata={"axes": "TCYX"}
    )
    assert_holds(tmp_path / "a.tif", FRAMES[3] // 2, signal=1, frame=3)


def test_feis_data_bar_is_left_out(tmp_path):
    text = "[Scan]\r\nPixelWidth=1.6e-011\r\nPixelHeight=1.6e-011\r\n[Image]\r\nResolutionX=30\r\nResolutionY=17\r\n"
    tifffile.imwrite(tmp_path / "a.tif", WORDS, extratags=[(34682, "s", 0, text)])
    assert "data bar" in assert_holds(tmp_path / "a.tif", WORDS[:17], 0.016)


def test_of_phase_contrast_signals_the_one_with_columns_is_chosen(tmp_path):
    vectors = np.zeros((20, 30, 1), [("realFloat", "<f4"), ("imagFloat", "<f4")])
    images = {"DPC": vectors, "B-D": LAST[..., 1:2], "Filtered iDPC": LAST[..., 2:3], "iDPC": LAST[..., :1]}
    save_velox(tmp_path / "a.emd", images)
    assert_holds(tmp_path / "a.emd", WORDS, 0.02)
    with pytest.raises(InputError, match="complex"):
        read_image(tmp_path / "a.emd", signal="DPC")


def test_tias_diffraction_is_told_from_its_images(tmp_path):
    (tmp_path / "a.emi").write_bytes(b"JK")
    save_ser(tmp_path / "a_1.ser", WORDS, 2e-11)
    assert_holds(tmp_path / "a.emi", WORDS, 0.02)
    save_ser(tmp_path / "a_1.ser", WORDS, 1e8)
    for name in ("a.emi", "a_1.ser"):
        with pytest.raises(InputError, match="diffraction"):
            read_image(tmp_path / name)


def test_a_jpeg_of_several_pictures(tmp_path):
    Picture.fromarray(BYTES).save(tmp_path / "one.jpg")
    Picture.fromarray(BYTES).save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[Picture.new("L", (8, 8))])
    assert "only the first" in assert_holds(tmp_path / "a.jpg", read_image(tmp_path / "one.jpg").pixels)


def test_colour_in_hdf5(tmp_path):
    save_hdf5(tmp_path / "a.h5", image=np.dstack([BYTES] * 3))
    assert_holds(tmp_path / "a.h5", BYTES)


def test_matlab(tmp_path):
    save_matlab_hdf5(tmp_path / "new.mat", obs=WORDS, dx=0.2)
    assert_holds(tmp_path / "new.mat", WORDS, 0.02)
    # Objects' contents follow the variables, as one row of bytes that has no name.
    savemat(tmp_path / "objects.mat", {"name": np.ones((1, 400), np.uint8)})
    content = (tmp_path / "objects.mat").read_bytes()
    (tmp_path / "objects.mat").write_bytes(content.replace(b"\1\0\4\0name", b"\1" + bytes(7)))
    with pytest.raises(InputError, match=r"MATLAB objects.*save\("):
        read_image(tmp_path / "objects.mat")


def test_threads_disturb_neither_each_other_nor_the_caller(tmp_path):
    names = ["first.emd", "velox.emd", "stack.hspy", "last.h5"]
    for name in names:
        STACKS[name][0](tmp_path / name)
        read_image(tmp_path / name)
    ours = [h5py.File(tmp_path / name) for name in names]
    filters = list(warnings.filters)
    with ThreadPoolExecutor(8) as pool:
        images = list(pool.map(lambda name: read_image(tmp_path / name, frame=1), names * 30))
    assert all(np.array_equal(image.pixels, FRAMES[1]) for image in images)
    assert all(ours) and warnings.filters == filters
    for file in ours:
        file.close()
    handles = h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE)
    assert not [handle for handle in handles if Path(handle.name.decode()).parent == tmp_path]


@pytest.mark.parametrize("limit", [4000, 200_000])
def test_too_many_columns_are_refused_before_they_take_memory(limit):
    content = b"site,x,y\n" + b"A,1,2\n" * 330_000
    decode(b"x", "a.csv")  # loading the decoder is no part of the cost
    tracemalloc.start()
    with pytest.raises(InputError, match="the limit is"):
        parse_columns(content, "a.csv", Limits(columns=limit))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * len(content)


def test_a_stacks_size_counts_its_own_bytes(tmp_path, monkeypatch):
    monkeypatch.setenv("STEMCORE_MAX_FILE_MB", "1")
    for kind in ("u1", "f8"):
        tifffile.imwrite(tmp_path / f"{kind}.tif", np.ones((8, 300, 300), kind), compression="zlib")
    assert read_image(tmp_path / "u1.tif", frame=7).shape == (300, 300)
    with pytest.raises(InputError, match="unpack to more"):
        read_image(tmp_path / "f8.tif", frame=7)
    assert Limits().file_bytes > 40 * 2048**2 * 8


@pytest.mark.parametrize(
    ("name", "shape", "nm", "note"),
    [
        ("cases/berkeley.emd", (248, 238), None, ""),
        ("cases/uncalibrated.mrc", (196, 186), None, ""),
        ("vendor/20241021_00405_final.mrc", (4, 8), None, ""),
        ("cases/imagej_channels.tif", (196, 186), None, "HAADF is used"),
        ("vendor/Test SI 16x16 215 kx.emd", (16, 16), ..., "HAADF is used"),
        ("vendor/fei_example_dpc_titles.emd", (2, 2), ..., "; iDPC is used"),
        ("vendor/test-23.dm4", (2, 2), None, ""),
        ("cases/big_endian.mrc", (196, 186), 0.02, ""),
        ("cases/mpo.jpg", (196, 186), None, "JPEG"),
        ("cases/rgb.h5", (196, 186), None, ""),
        ("cases/statstem_v73.mat", (196, 186), 0.02, ""),
        ("cases/fei_data_bar.tif", (384, 384), 0.016, "data bar"),
        ("cases/pair_0_90.tif", (384, 384), None, "Frame 1 is scanned at 90°"),
        ("cases/partial_frame.tif", (384, 384), None, "Frame 2 is only partly scanned"),
        ("cases/pair_drifting.tif", (360, 360), None, "Frame 1 is scanned at 90°"),
        ("cases/focal_series.tif", (240, 240), None, "Frames 0 and 4 are blurred"),
        ("cases/wrapped_int16.tif", (492, 492), None, "stored as signed"),
        ("formats/16x16_STEM_BF_DF_acquire.emi", (16, 16), ..., "(DF4) is used"),
        ("vendor/Si100_2D_3D_DPC_potential_2slices.emd", (22, 22), 0.25, "(DPC_CoM_x) is used"),
        ("vendor/JEOL-SightX-TEM-mag-dummy.tif", (556, 556), 1.8207885, ""),
        ("vendor/TVIPS_bin4.tif", (1024, 1024), 1.4208037, ""),
        ("vendor/olympus_SIS.tif", (101, 112), 0.023928, ""),
        ("vendor/test_tiff_Zeiss_SEM_512pix.tif", (384, 512), 11.649976, ""),
        ("cases/drifting_stack.tif", (384, 384), None, "drift by 19.4 px"),
    ],
)
def test_public_files_are_read(shared_data, name, shape, nm, note):
    image = read_image(shared_data / name)
    assert image.shape == shape
    assert image.pixel_size_nm if nm is ... else image.pixel_size_nm == pytest.approx(nm)
    assert note in " ".join(image.notes)


def test_public_bytes_keep_their_sign(shared_data):
    for name, ends in (("signed_bytes", (-103, 127)), ("imod_unsigned_bytes", (25, 255))):
        pixels = read_image(shared_data / "cases" / f"{name}.mrc").pixels
        assert (pixels.min(), pixels.max()) == ends


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("cases/cut_imagej.tif", "cut short"),
        ("cases/cut_lzw.tif", "cut short"),
        ("vendor/64x64_diffraction_acquire.emi", "diffraction"),
        ("vendor/JEOL-SightX-SAED-dummy.tif", "diffraction"),
        ("vendor/test-MonoCL_spectrum-SI.dm4", "spectrum"),
        ("vendor/20241021_00405_movie.mrc", "4-D"),
        ("vendor/Example_SrTiO3_MAP_output.mat", "MATLAB objects"),
    ],
)
def test_public_files_are_refused(shared_data, name, cause):
    with pytest.raises(InputError, match=cause):
        read_image(shared_data / name)
