import gzip
import pickle
import struct
import zlib

import h5py
import imagecodecs
import numpy as np
import pandas as pd
import pytest
import rdata
import tifffile
from PIL import Image as Picture
from scipy.io import savemat

from stemcore import InputError, read_image
from stemcore.data.pixels import sizes_of
from tests.read.writers import BYTES, WORDS, save_berkeley, save_hdf5, save_mrc, save_signal
from tests.seeds import seeded

SIGNED = WORDS.astype(np.int32) - 30_000
FLOATS = WORDS / 65_535 + 1e6


def save_npy(path, values):
    with path.open("wb") as file:
        np.save(file, values)


def save_palette(path, values):
    greys = np.random.default_rng(seeded(0)).permutation(256).astype(np.uint8)
    picture = Picture.fromarray(np.argsort(greys).astype(np.uint8)[values], "P")
    picture.putpalette(np.repeat(greys, 3).tobytes())
    picture.save(path)


WRITERS = {
    "words.npy": (WORDS, save_npy),
    "UPPER.NPY": (FLOATS, save_npy),
    "big-endian.npy": (SIGNED, lambda path, values: save_npy(path, np.asfortranarray(values.astype(">i4")))),
    "bytes.tif": (BYTES, tifffile.imwrite),
    "signed.TIFF": (SIGNED, tifffile.imwrite),
    "floats.tif": (FLOATS, tifffile.imwrite),
    "lzw.tif": (WORDS, lambda path, values: tifffile.imwrite(path, values, compression="lzw")),
    "planar.tif": (
        WORDS,
        lambda path, values: tifffile.imwrite(path, np.array([values] * 3), photometric="rgb", planarconfig="separate"),
    ),
    "misnamed.png": (WORDS, tifffile.imwrite),
    "words.png": (WORDS, lambda path, values: Picture.fromarray(values).save(path)),
    "colour16.png": (WORDS, lambda path, values: path.write_bytes(imagecodecs.png_encode(np.dstack([values] * 3)))),
    "alpha.png": (BYTES, lambda path, values: Picture.fromarray(values).convert("LA").save(path)),
    "palette.png": (BYTES, save_palette),
    "palette.tif": (BYTES, save_palette),
    "struct.mat": (
        FLOATS,
        lambda path, values: savemat(path, {"scan": {"image": values, "xy": np.ones((400, 2))}}, do_compression=True),
    ),
    "matrix.RData": (FLOATS, lambda path, values: rdata.write_rda(path, {"Y": values.T})),
    "signal.hspy": (SIGNED, save_signal),
    "berkeley.emd": (WORDS, save_berkeley),
    "plain.h5": (WORDS, lambda path, values: save_hdf5(path, image=values)),
    "scan.MRC": (WORDS, save_mrc),
    "spaces.txt": (FLOATS, np.savetxt),
    "title.csv": (SIGNED, lambda path, values: np.savetxt(path, values, "%d", ",", header="Scan 3", comments="")),
    "german.csv": (
        WORDS / 8,
        lambda path, values: pd.DataFrame(values).to_csv(
            path, sep=";", decimal=",", encoding="utf-16", header=False, index=False
        ),
    ),
    "labelled.csv": (WORDS, lambda path, values: pd.DataFrame(values).to_csv(path, encoding="utf-8-sig")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_values_are_read_exactly(tmp_path, name):
    values, write = WRITERS[name]
    write(tmp_path / name, values)
    assert np.array_equal(read_image(tmp_path / name).pixels, values)


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith((".txt", ".csv"))])
def test_a_file_cut_short_is_refused(tmp_path, name):
    values, write = WRITERS[name]
    write(tmp_path / name, values)
    content = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) * 2 // 3])
    with pytest.raises(InputError, match="damaged"):
        read_image(tmp_path / name)


@pytest.mark.parametrize(
    ("unit", "scale", "nm"),
    [
        ("nm", 0.02, 0.02),
        ("n_m", 0.02, 0.02),
        ("µm", 2e-5, 0.02),
        ("microns", 2e-5, 0.02),
        ("pm", 20, 0.02),
        ("m", 2e-11, 0.02),
        ("A", 0.2, 0.02),
        ("Å", 0.2, 0.02),
        ("nm", 1.0, 1.0),
        ("[]", 1.0, None),
        ("", 1.0, None),
        ("", 0.02, None),
    ],
)
def test_units(tmp_path, unit, scale, nm):
    save_signal(tmp_path / "a.hspy", WORDS, (unit, unit), (scale, scale))
    assert read_image(tmp_path / "a.hspy").pixel_size_nm == pytest.approx(nm)


def test_unequal_axes_get_a_note_and_the_user_can_override(tmp_path):
    save_signal(tmp_path / "a.hspy", WORDS, ("A", "nm"), (0.3, 0.02))
    image = read_image(tmp_path / "a.hspy")
    assert sizes_of(image.pixel_size_nm) == pytest.approx((0.02, 0.03))
    assert "0.03 nm in y" in image.notes[0]
    assert read_image(tmp_path / "a.hspy", pixel_size_nm=0.5).pixel_size_nm == 0.5


def test_tiff_calibration(tmp_path):
    tifffile.imwrite(tmp_path / "imagej.tif", WORDS, imagej=True, resolution=(50, 50), metadata={"unit": "nm"})
    tags = [(65003, "s", 0, "pm"), (65004, "s", 0, "pm"), (65009, "d", 1, 15.0), (65010, "d", 1, 15.0)]
    tifffile.imwrite(tmp_path / "dm.tif", WORDS, extratags=tags)
    tifffile.imwrite(tmp_path / "print.tif", WORDS, resolution=(300, 300), resolutionunit="inch")
    sizes = [read_image(tmp_path / f"{name}.tif").pixel_size_nm for name in ("imagej", "dm", "print")]
    assert sizes == [pytest.approx(0.02), pytest.approx(0.015), None]


def test_the_data_is_preferred_to_a_preview(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(np.dstack([BYTES] * 3), photometric="rgb")
        file.write(WORDS)
    assert np.array_equal(read_image(tmp_path / "a.tif").pixels, WORDS)
    assert np.array_equal(read_image(tmp_path / "a.tif", signal=0).pixels, BYTES)


def test_choice_of_signal(tmp_path):
    save_hdf5(tmp_path / "a.h5", BF=BYTES, HAADF=WORDS)
    save_hdf5(tmp_path / "b.h5", BF=0 * WORDS, DF=SIGNED, HAADF=0 * WORDS)
    image = read_image(tmp_path / "a.h5")
    assert np.array_equal(image.pixels, WORDS)
    assert "(0: BF, 1: HAADF); HAADF is used" in image.notes[0]
    assert np.array_equal(read_image(tmp_path / "a.h5", signal="bf").pixels, BYTES)
    assert np.array_equal(read_image(tmp_path / "b.h5").pixels, SIGNED)
    with pytest.raises(InputError, match=r"choose from 0 \(BF\)"):
        read_image(tmp_path / "a.h5", signal="EDS")


def test_frames_too_small_to_align_are_averaged(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.array([WORDS, WORDS[::-1]]), photometric="minisblack")
    mean = read_image(tmp_path / "a.tif")
    second = read_image(tmp_path / "a.tif", frame=1)
    assert np.array_equal(mean.pixels, WORDS / 2 + WORDS[::-1] / 2)
    assert np.array_equal(second.pixels, WORDS[::-1])
    assert "their mean" in mean.notes[0]
    assert "frame 1 is used" in second.notes[0]
    with pytest.raises(InputError, match="from 0 to 1"):
        read_image(tmp_path / "a.tif", frame=2)


def test_lossy_files_say_what_they_cost(tmp_path):
    Picture.fromarray(BYTES).save(tmp_path / "a.JPG")
    notes = " ".join(read_image(tmp_path / "a.JPG").notes)
    assert "8 bits" in notes
    assert "JPEG" in notes


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a user's file was unpickled",)


def claim_npy(path):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})


def claim_png(path):
    header = b"IHDR" + struct.pack(">IIBBBBB", 10_000, 10_000, 8, 0, 0, 0, 0)
    content = imagecodecs.png_encode(BYTES)
    path.write_bytes(content[:12] + header + struct.pack(">I", zlib.crc32(header)) + content[33:])


def claim_mat(path):
    packed = zlib.compress(struct.pack("<II", 14, 4_000_000_000))
    path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed)


def claim_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("image", (10**5, 10**5), "f8", chunks=(64, 64))


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("spectrum.hspy", lambda path: save_signal(path, WORDS[0], ["eV"], [0.5]), "a spectrum"),
        ("row.npy", lambda path: save_npy(path, WORDS[:1]), "a spectrum"),
        ("pattern.hspy", lambda path: save_signal(path, WORDS, ["1/nm"] * 2), "a diffraction pattern"),
        ("scan4d.npy", lambda path: save_npy(path, np.ones((3, 3, 8, 8))), "4-dimensional"),
        ("alone.emi", lambda path: path.write_bytes(b"JK"), "alone_1.ser"),
        ("letter.txt", lambda path: path.write_text("Dear reader, this is no image.\n" * 30), "not a matrix"),
        ("ragged.txt", lambda path: path.write_text("1 5 3 4 5 6 7 8 9\n" * 12 + "1 2\n"), "Line 13"),
        (
            "thousands.txt",
            lambda path: path.write_text("1,234\t987\t" * 9 + "\n" + ("1,234\t987\t" * 9 + "\n") * 11),
            "thousands",
        ),
        ("points.txt", lambda path: path.write_text(("1.234\t987\t" * 9 + "\n") * 12), "thousands"),
        ("error.csv", lambda path: path.write_text("#DIV/0!,5,3,4,5,6,7,8,9\n" + "7,5,3,4,5,6,7,8,9\n" * 11), "line 1"),
        ("notes.docx", lambda path: path.write_bytes(b"PK\3\4"), "not a kind of image"),
        ("empty.tif", lambda path: path.touch(), "empty"),
        ("absent.tif", lambda path: None, "cannot be read"),
        ("folder.tif", lambda path: path.mkdir(), "a folder"),
        ("random.dm3", lambda path: path.write_bytes(WORDS.tobytes()), "damaged"),
        ("objects.npy", lambda path: save_npy(path, np.array([[Trap()] * 4] * 4)), "real numbers"),
        ("pickle.npy", lambda path: path.write_bytes(pickle.dumps(Trap())), "damaged"),
        ("link.h5", lambda path: save_hdf5(path, image=h5py.ExternalLink("other.h5", "/image")), "other files"),
        ("huge.npy", claim_npy, "the limit is 67,108,864"),
        ("huge.png", claim_png, "the limit is 67,108,864"),
        ("huge.h5", claim_hdf5, "the limit is 67,108,864"),
        ("huge.mat", claim_mat, "unpacks to more"),
    ],
)
def test_refusals_name_the_cause(tmp_path, name, write, message):
    write(tmp_path / name)
    with pytest.raises(InputError, match=message):
        read_image(tmp_path / name)


def test_limits_are_settings(tmp_path, monkeypatch):
    monkeypatch.setenv("STEMCORE_MAX_FILE_MB", "1")
    (tmp_path / "bomb.RData").write_bytes(gzip.compress(bytes(3_000_000)))
    save_npy(tmp_path / "large.npy", np.ones((500, 500)))
    for name in ("bomb.RData", "large.npy"):
        with pytest.raises(InputError, match="1 MB"):
            read_image(tmp_path / name)
    monkeypatch.setenv("STEMCORE_MAX_PIXELS", "200")
    np.savetxt(tmp_path / "matrix.txt", WORDS)
    with pytest.raises(InputError, match="at least 300 pixels and the limit is 200"):
        read_image(tmp_path / "matrix.txt")
