"""`stemcore info`: what an image file holds."""

import json
from argparse import Namespace

import numpy as np

from stemcore.cli.options import one_recipe_from
from stemcore.cli.printing import print_notes, print_warnings
from stemcore.data.pixels import sizes_of
from stemcore.data.recipe import Recipe
from stemcore.read.images import OpenedFile, opened_from
from stemcore.runtime.limits import current_limits
from stemcore.runtime.progress import progress_bar


def open_and_warn(recipe: Recipe) -> OpenedFile:
    """Read an image with a progress bar, and print any doubts about its stack's alignment."""
    with progress_bar() as show:
        opened = opened_from(recipe, current_limits(), show)
    if opened.image.stack:
        print_warnings(opened.image.stack.doubts())
    return opened


def info(options: Namespace) -> None:
    opened = open_and_warn(one_recipe_from(options))
    image = opened.image
    total = float(np.sum(image.pixels, where=np.isfinite(image.pixels), dtype=float))
    if options.json:
        described = {
            "shape": image.shape,
            "pixel_size_nm": image.pixel_size_nm,
            "pixel_size_xy_nm": image.pixel_size_nm and sizes_of(image.pixel_size_nm),
            "pixel_sum": total,
            "notes": image.notes,
            "signals": opened.signals,
            "frames": opened.frames,
        }
        print(json.dumps(described))
        return
    height, width = image.shape
    size = f"{image.pixel_size_nm:.5g} nm a pixel" if image.pixel_size_nm else "pixel size unknown"
    print(f"{image.name}: {height} rows by {width} columns, {size}, pixel sum {total:.10g}")
    print_notes(image.notes)
