"""`stemcore locate`: an image's atom columns."""

import json
from argparse import Namespace

from stemcore.cli.describing import open_and_warn
from stemcore.cli.options import one_recipe_from, refuse_to_overwrite
from stemcore.cli.printing import print_notes
from stemcore.present.text import describe_lattice
from stemcore.runtime.files import csv_bytes, write_files
from stemcore.workflow.pipeline import columns_from


def locate(options: Namespace) -> None:
    recipe = one_recipe_from(options)
    if options.out:
        refuse_to_overwrite(recipe.files, [options.out])
    image = open_and_warn(recipe).image
    columns = columns_from(recipe, image)
    if options.out:
        write_files({options.out: csv_bytes(columns.table(options.all))})
    notes = (*image.notes, *columns.notes)
    if options.json:
        described = {
            "lattice_vectors_px": columns.lattice_vectors_px.tolist(),
            "n_a": columns.n_a,
            "n_b": columns.n_b,
            "sites": columns.site_count,
            "grains": columns.grain_count,
            "neighbours": len(columns.neighbour_steps),
            "left_out": columns.left_out,
            "notes": notes,
        }
        print(json.dumps(described))
        return
    print(f"{columns.describe()}.")
    print(describe_lattice(columns, image.pixel_size_nm))
    print_notes(notes)
