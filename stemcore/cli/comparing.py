"""`stemcore compare`: a batch of every frame, which resumes, and then the groups' means."""

import sys
from argparse import Namespace
from pathlib import Path

from stemcore.cli.batch import run_batch
from stemcore.cli.printing import print_checks
from stemcore.data.frames import FrameValue
from stemcore.data.recipe import Recipe
from stemcore.runtime.locks import sole_use
from stemcore.store.exports import REPORT, SAVED
from stemcore.store.folder import require_replaceable, write_results
from stemcore.workflow.analysis import reopened
from stemcore.workflow.comparison import comparison_files, comparison_of, frame_value
from stemcore.workflow.pipeline import Settings


def compare_groups(groups: dict[str, list[Recipe]], settings: Settings, quantity: str, options: Namespace) -> None:
    recipes, region = [recipe for own in groups.values() for recipe in own], (options.regions or [None])[0]
    require_replaceable(
        options.out, "compare", comparison_files(comparison_of(dict.fromkeys(groups, ()), quantity, "A"))
    )
    each = Namespace(**vars(options) | {"out": options.out / "frames", "no_report": True})
    with sole_use(each.out):
        done = iter(run_batch(recipes, settings, each, is_quiet=True))

    def value(recipe: Recipe) -> FrameValue:
        folder, error = next(done)
        name = Path(recipe.file).name
        if error:
            return FrameValue(name, left_out=error)
        return frame_value(reopened(folder / SAVED), quantity, options.site or "A", region)._replace(name=name)

    found = comparison_of({name: list(map(value, own)) for name, own in groups.items()}, quantity, options.site or "A")
    files = {
        name: build() for name, build in comparison_files(found).items() if name != REPORT or not options.no_report
    }
    write_results(options.out, "compare", files)
    print(found.finding(), flush=True)
    for name, why in found.frames().query("left_out != ''")[["image", "left_out"]].itertuples(index=False):
        print(f"Warning: {name} is left out. {why}", file=sys.stderr)
    print_checks(found.checklist())
    print(f"{found.table().to_string(index=False, float_format='{:.4g}'.format)}\nResults are in {options.out}")
