"""The columns and the maps, in other programs' formats. Positions are `specimen_x` and `specimen_y`."""

import io
import math
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import SITE_NAMES
from stemcore.data.pixels import SQUARE, sizes_of
from stemcore.locate.geometry import cell_size
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.pixels import fitted_pixels
from stemcore.maps.quantities import QUANTITIES
from stemcore.present.plots.style import SITE_COLOURS
from stemcore.present.units import quantity_unit
from stemcore.read.formats.tiff import DM_STEP_TAGS, DM_UNIT_TAGS
from stemcore.runtime.arrays import Floats

_ATOMAP_TYPE = "Atom_Lattice"
_LONGEST_LAYER = 1024  # pixels a side; a map has only one value a cell
_IN_A_CELL = 0.75  # of a cell's size, within which a pixel shows its nearest column
_GROUPS_OF_EVERY_SITE = ("displacement", "intensity", "bonds")  # the others are written for the first site only


def _positions(maps: CrystalMaps, site: int) -> Floats:
    """Return a site's positions in the specimen, in square pixels."""
    return np.asarray(maps.survey.calibrated(maps.settings).columns[maps.survey.sites[site].places, :2])


def atomap_bytes(maps: CrystalMaps) -> bytes:
    """Write the file that `atomap.api.load_atom_lattice_from_hdf5` reads. Each sublattice links to the one image."""
    import h5py

    buffer = io.BytesIO()
    sides = maps.survey.columns.pixel_sides
    size = maps.pixel_size_nm if sides == SQUARE else None  # Atomap knows only one
    with h5py.File(buffer, "w", track_order=True) as file:
        image = file.create_dataset("image_data", data=np.nan_to_num(maps.image.pixels))
        file.attrs.update(name=maps.image.name, type=_ATOMAP_TYPE)
        file.attrs["pixel_separation"] = cell_size(maps.survey.columns.lattice_vectors_px) / 2
        for site in range(len(maps.survey.sites)):
            group = file.create_group(f"{SITE_NAMES[site]}_sublattice")
            group["modified_image_data"] = image
            group["original_image_data"] = image
            group["atom_positions"] = _positions(maps, site) / sides
            width = np.full(len(group["atom_positions"]), maps.survey.measurement.widths()[0, site])
            group["sigma_x"] = width / sides[0]
            group["sigma_y"] = width / sides[1]
            group.attrs.update(name=maps.settings.name_of(site), plot_color=SITE_COLOURS[site], sublattice_index=site)
            group.attrs.update(pixel_size=size or 1.0, units="nm" if size else "pixel")
    return buffer.getvalue()


def xyz_bytes(maps: CrystalMaps) -> bytes:
    """Write extended XYZ, in ångströms or else pixels. A site that is not named as an element is the dummy X."""
    from ase.data import chemical_symbols

    scale = 10 * maps.pixel_size_nm if maps.pixel_size_nm else 1.0
    lines = []
    for site in range(len(maps.survey.sites)):
        name = maps.settings.elements[site] if site < len(maps.settings.elements) else ""
        symbol = next((name[:length] for length in (2, 1) if name[:length] in chemical_symbols), "X")
        lines += [f"{symbol} {x:.6f} {y:.6f} 0 {SITE_NAMES[site]}" for x, y in scale * _positions(maps, site)]
    width, height = scale * np.array(maps.image.shape[::-1]) * maps.survey.columns.pixel_sides
    described = (
        f'Lattice="{width:.6f} 0 0 0 {height:.6f} 0 0 0 1" Properties=species:S:1:pos:R:3:site:S:1 pbc="F F F" '
        f"unit={'angstrom' if maps.pixel_size_nm else 'pixel'}"
    )
    return "\n".join([str(len(lines)), described, *lines, ""]).encode()


def layers_bytes(maps: CrystalMaps) -> bytes:
    """Write an ImageJ stack, with DigitalMicrograph's scale too: the image, then each map in its shown units."""
    import tifffile

    step = math.ceil(max(maps.image.shape) / _LONGEST_LAYER)
    layers = _layers(maps, step)
    width, height = (step * size for size in sizes_of(maps.pixel_size_nm or 1.0))
    unit_name = "nm" if maps.pixel_size_nm else "pixel"
    unit_tags = [(tag, "s", 0, unit_name, True) for tag in DM_UNIT_TAGS]
    step_tags = [(tag, "d", 1, size, True) for tag, size in zip(DM_STEP_TAGS, (height, width), strict=True)]
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        np.array(list(layers.values()), np.float32),
        imagej=True,
        resolution=(1 / width, 1 / height),
        metadata={"unit": unit_name, "axes": "CYX", "mode": "grayscale", "Labels": list(layers)},
        extratags=[*unit_tags, *step_tags],
    )
    return buffer.getvalue()


def _layers(maps: CrystalMaps, step: int) -> dict[str, Floats]:
    """Sample the image and each map at every `step`-th pixel, which takes the value of its nearest column."""
    image = maps.image.pixels[::step, ::step]
    reach = _IN_A_CELL * cell_size(maps.survey.columns.lattice_vectors_px)
    pixels = step * np.indices(image.shape)[::-1].reshape(2, -1).T * maps.survey.columns.pixel_sides
    layers = {"image": image}
    for site, sublattice in enumerate(maps.survey.sites):
        _, nearest = KDTree(sublattice.square_points).query(pixels, distance_upper_bound=reach)
        for name in maps.offered():
            if maps.has(name, site) and (site == 0 or QUANTITIES[name].group in _GROUPS_OF_EVERY_SITE):
                unit = quantity_unit(name, maps.pixel_size_nm)
                # A pixel with no column within reach gets the index after the last.
                values = np.append(unit.scale * maps.estimates(name, site).values, np.nan).astype(np.float32)
                label = unit.label(f"{maps.settings.name_of(site)} {name}")
                layers[label] = values[nearest].reshape(image.shape)
    for name, pixels in fitted_pixels(maps.image, maps.survey)._asdict().items():
        layers[name] = pixels[::step, ::step]
    return layers


FORMATS: dict[str, tuple[str, Callable[[CrystalMaps], bytes]]] = {
    "atomap": ("atomap.hdf5", atomap_bytes),
    "xyz": ("columns.xyz", xyz_bytes),
    "tiff": ("layers.tif", layers_bytes),
}
