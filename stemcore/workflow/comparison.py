"""Groups of frames as users compare them."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from stemcore.checks.records import warning_texts
from stemcore.data.frames import SLOPE, FrameValue
from stemcore.data.recipe import Recipe
from stemcore.infer.settings import FitSettings
from stemcore.maps.quantities import quantity_named
from stemcore.maps.settings import Area, MapSettings
from stemcore.present.groups import DIFFERENCE, Compared
from stemcore.present.maps.printed import save_sheet
from stemcore.present.maps.screen import on_screen
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import csv_bytes
from stemcore.store.exports import COMPARISON, FRAMES, REPORT, RESULT, check_records
from stemcore.store.saved import SUFFIX
from stemcore.workflow.analysis import load_analysis
from stemcore.workflow.maps import Maps
from stemcore.workflow.pipeline import Done, worked

if TYPE_CHECKING:
    import plotly.graph_objects as go
    from matplotlib.axes import Axes

SLOPES = ("alpha1", SLOPE)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Compared):
    """Each group's mean, and their differences. `compare` gives one."""

    def warnings(self) -> list[str]:
        """The sentences of the checks that are errors or warnings."""
        return warning_texts(self.checklist())

    def figure(self) -> "go.Figure":
        """The forest plot, for Plotly to show."""
        return on_screen(self.sheet()).figure()

    def save_figure(self, path: "str | Path | Axes") -> None:
        """The same for print, as an SVG, PDF or PNG file; or into Matplotlib's axes."""
        save_sheet(self.sheet(), path)

    def __repr__(self) -> str:
        return f"<Comparison: {self.finding()}>"


def comparison_files(found: Comparison) -> dict[str, Callable[[], bytes]]:
    result = {"finding": found.finding(), **check_records(found.checklist()), "quantity": found.title}
    return {
        COMPARISON: lambda: csv_bytes(found.table(), 7),
        FRAMES: lambda: csv_bytes(found.frames(), 7),
        RESULT: lambda: json.dumps(result | {"methods": found.methods()}, indent=1).encode() + b"\n",
        REPORT: lambda: found.report_html().encode(errors="replace"),
    }


def require_comparable(names: Sequence[str], quantity: str) -> None:
    if quantity not in SLOPES and quantity_named(quantity) and quantity == "displacement":
        raise InputError("Noise makes sizes too large on average; compare displacement_x or displacement_y.")
    if (
        not names
        or len(set(names)) < len(names)
        or any(not name.strip() or name.startswith(DIFFERENCE) for name in names)
    ):
        raise InputError(f"Each group needs a name of its own, other than {DIFFERENCE}; give one to each.")


def frame_value(done: Done, quantity: str, site: str, region: Area | None = None) -> FrameValue:
    """A check that blocks its verdict leaves it out."""
    name, maps = done.image.name, done if isinstance(done, Maps) else done.maps
    judged = done if quantity in SLOPES else maps and Maps(**vars(maps))
    if judged is None or (quantity in SLOPES and isinstance(done, Maps)):
        return FrameValue(name, left_out=f"It holds no {'fit' if quantity in SLOPES else 'maps'}.")
    if blocking := [check.text for check in judged.checklist() if check.blocks_verdict]:
        return FrameValue(name, left_out=blocking[0])
    if not isinstance(judged, Maps):
        return FrameValue(name, judged.best.slope.mean, judged.best.slope.sd, warnings=tuple(judged.warnings()))
    try:
        mean = judged.mean(quantity, region, site=site)
    except InputError as error:
        return FrameValue(name, left_out=str(error))
    return FrameValue(name, mean.value, mean.sd, judged.pixel_size_nm, warnings=tuple(judged.warnings()))


def comparison_of(groups: Mapping[str, Sequence[FrameValue]], quantity: str, site: str) -> Comparison:
    if quantity in SLOPES:
        return Comparison(groups, SLOPE, "the slope" if quantity == SLOPE else quantity)
    title = quantity_named(quantity).title
    return Comparison(groups, quantity, f"{site}'s mean {title[0].lower()}{title[1:]}")


def compare(
    groups: Mapping[str, Sequence["Done | str | Path"]], quantity: str, *, site: str = "A", region: Area | None = None
) -> Comparison:
    """Estimate a quantity's mean, or a slope, in each group of frames. The frame is the unit, and not the column.

    Parameters
    ----------
    groups
        For each name, its frames: `Maps`, fits or relations; saved analyses; or image files, which are measured.
    quantity
        One of the maps'; or "alpha1"; or "slope", for relations that all answer one question.
    site, region
        Whose columns are averaged, and where in each frame.

    Returns
    -------
    Comparison
        A frame that fails or is blocked by a check is listed with the reason, and left out.

    Examples
    --------
    >>> def frames(shift):
    ...     scene = stemcore.Scene(generator="realistic", side=7, gain=9.0, alpha0=shift, sigma_A=0.05)
    ...     images = [stemcore.simulate_image(scene, seed=seed)[0] for seed in range(3)]
    ...     return [stemcore.map_crystal(image, stemcore.locate_columns(image)) for image in images]
    >>> stemcore.compare({"cubic": frames(0), "polar": frames(1)}, "displacement_x").finding()[:5]
    'Found'
    """
    require_comparable(list(groups), quantity)
    questions = set()

    def value(frame: "Done | str | Path") -> FrameValue:
        if isinstance(frame, str | Path):
            settings = FitSettings() if quantity in SLOPES else MapSettings()
            try:
                is_saved = str(frame).endswith(SUFFIX)
                frame = load_analysis(frame) if is_saved else worked(Recipe(file=str(frame)), settings, None)
            except InputError as error:
                return FrameValue(Path(str(frame)).name, left_out=str(error))
        if quantity in SLOPES and not isinstance(frame, Maps):
            questions.add(frame.question)
        return frame_value(frame, quantity, site, region)

    values = {name: list(map(value, frames)) for name, frames in groups.items()}
    if len(questions) > 1:
        raise InputError("The frames answer different questions; ask the same one of each.")
    return comparison_of(values, quantity, site)
