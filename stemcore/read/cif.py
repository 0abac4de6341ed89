"""A crystal's cell from a CIF file, through ASE."""

import io
import warnings

import numpy as np

from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

MOST_CIF_BYTES = 5_000_000


def parse_cell(content: bytes, name: str) -> tuple[Floats, Floats]:
    """Read a cell's three edges in pm, and its centrings as fractions of those."""
    from ase.io.cif import parse_cif

    try:
        with warnings.catch_warnings(action="ignore"):
            block = next(block for block in parse_cif(io.BytesIO(content[:MOST_CIF_BYTES])) if block.get_cellpar())
            cell = 100 * np.array(block.get_cell())
            operations = block.get_spacegroup(subtrans_included=True).get_symop()
        centrings = np.array([shift for turn, shift in operations if np.array_equal(turn, np.eye(3))])
        if not np.linalg.det(cell) > 1:
            raise ValueError
    except Exception as error:  # the parser has many ways to fail
        raise InputError(f"{name} is not a CIF with a cell and a space group; export it again.") from error
    return cell, centrings
