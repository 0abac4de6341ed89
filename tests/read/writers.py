"""Small files in the makers' formats, written from the formats' own descriptions."""

import json
import struct

import h5py
import numpy as np
from rsciio import hspy

from tests.seeds import seeded

WORDS = np.random.default_rng(seeded(0)).integers(1, 65_535, (20, 30), dtype=np.uint16)
BYTES = (WORDS >> 8).astype(np.uint8) | 1
_MRC_MODES = {"i1": 0, "u1": 0, "i2": 1, "f4": 2, "u2": 6, "f2": 12}


def save_signal(path, values, units=("nm", "nm"), scales=(0.02, 0.02), title="HAADF", **meaning):
    hspy.file_writer(str(path), as_signal(values, units, scales, title, **meaning))


def as_signal(values, units, scales, title, names=None, navigate=None):
    axes = [
        {
            "name": names[k] if names else f"axis{k}",
            "size": size,
            "scale": scale,
            "offset": 0.0,
            "units": unit,
            "navigate": bool(navigate and navigate[k]),
            "index_in_array": k,
        }
        for k, (size, scale, unit) in enumerate(zip(values.shape, scales, units, strict=True))
    ]
    return {
        "data": values,
        "axes": axes,
        "metadata": {"General": {"title": title}, "Signal": {"signal_type": ""}},
        "original_metadata": {},
        "attributes": {"_lazy": False},
        "tmp_parameters": {},
        "learning_results": {},
        "models": {},
        "package_info": {"name": "hyperspy", "version": "2.0"},
    }


def save_hdf5(path, **datasets):
    with h5py.File(path, "w", track_order=True) as file:
        for name, values in datasets.items():
            file[name] = values


def save_mrc(path, values, order="<", angstroms=0.2, imod_flags=None, extra=b"", limits=(0, 0)):
    frames, rows, columns = values.reshape(-1, *values.shape[-2:]).shape
    header = bytearray(1024)
    struct.pack_into(f"{order}4i", header, 0, columns, rows, frames, _MRC_MODES[values.dtype.str[1:]])
    struct.pack_into(f"{order}3i3f", header, 28, columns, rows, 1, angstroms * columns, angstroms * rows, 1)
    struct.pack_into(f"{order}3i2f", header, 64, 1, 2, 3, *limits)
    struct.pack_into(f"{order}i", header, 92, len(extra))
    if imod_flags is not None:
        struct.pack_into(f"{order}2i", header, 152, 1146047817, imod_flags)
    header[208:216] = b"MAP " + (b"DD\0\0" if order == "<" else b"\x11\x11\0\0")
    path.write_bytes(header + extra + values.astype(values.dtype.newbyteorder(order)).tobytes())


def save_berkeley(path, values, dims=(("y", 0.02, "[n_m]"), ("x", 0.02, "[n_m]"))):
    with h5py.File(path, "w") as file:
        file.attrs.update(version_major=0, version_minor=2)
        group = file.create_group("data/scan")
        group.attrs["emd_group_type"] = 1
        group["data"] = values
        for number, (size, (name, step, unit)) in enumerate(zip(values.shape, dims, strict=True), 1):
            group[f"dim{number}"] = step * np.arange(size)
            group[f"dim{number}"].attrs.update(name=name, units=unit)


def save_velox(path, images, with_eds=False):
    """`images` maps each title to its (rows, columns, frames)."""
    with h5py.File(path, "w") as file:
        file["Version"] = [json.dumps({"version": "9", "format": "Velox"}).encode()]
        file.create_group("Features")
        for number, (title, values) in enumerate(images.items()):
            size = {"width": "2e-11", "height": "2e-11"}
            scan = {"FrameTime": "1", "DwellTime": "1e-6"}
            described = {
                "BinaryResult": {"Detector": title, "PixelSize": size, "PixelUnitX": "m", "DetectorIndex": "0"},
                "Detectors": {"Detector-0": {"DetectorName": title}},
                "Acquisition": {"AcquisitionStartDatetime": {"DateTime": "0"}},
                "Scan": scan,
            }
            file.create_dataset(f"Data/Image/{number}/Data", data=values, chunks=(*values.shape[:2], 1))
            file[f"Data/Image/{number}/Metadata"] = np.frombuffer(json.dumps(described).encode(), np.uint8)[:, None]
            source = {"dataPath": f"/Data/Image/{number}", "detector": title}
            file[f"Operations/StemInputOperation/{number}"] = [json.dumps(source).encode()]
            shown = {"dataPath": f"/Data/Image/{number}", "display": {"label": title}}
            file[f"Presentation/Displays/ImageDisplay/{number}"] = [json.dumps(shown).encode()]
        if with_eds:
            file.create_group("Data/SpectrumImage"), file.create_group("Data/SpectrumStream")


def save_ser(path, values, step):
    """TIA stores the rows from the bottom up, and does not say whether `step` is in metres or their reciprocal."""
    header = struct.pack("<3h6i", 0x4949, 0x0197, 0x0210, 0x4122, 0x4152, 1, 1, 68, 1)
    dimension = struct.pack("<i2d2i6si", 1, 0, 1, 0, 6, b"Number", 0)
    element = struct.pack("<2di2dih2i", 0, step, 0, 0, step, 0, 2, *values.shape[::-1])
    element += values[::-1].astype("<u2").tobytes()
    path.write_bytes(
        header + dimension + struct.pack("<2i", 76, 76 + len(element)) + element + struct.pack("<2i", 0x4152, 0)
    )


def save_matlab_hdf5(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[f"input/{name}"] = np.transpose(np.atleast_2d(values))
