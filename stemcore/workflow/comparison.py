"""Groups of frames as users compare them."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from stemcore.checks.maps import map_checks
from stemcore.checks.records import Check, warning_texts
from stemcore.checks.verdict import result_checks
from stemcore.data.frames import SLOPE, FrameValue
from stemcore.data.recipe import Recipe
from stemcore.infer.result import Result
from stemcore.infer.settings import FitSettings
from stemcore.maps.quantities import quantity_named
from stemcore.maps.settings import Area, MapSettings
from stemcore.present.groups import DIFFERENCE, Compared
from stemcore.present.maps.printed import save_sheet
from stemcore.present.maps.screen import on_screen
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import csv_bytes
from stemcore.store.exports import COMPARISON, FRAMES, REPORT, RESULT, check_records
from stemcore.store.saved import SUFFIX, Saved
from stemcore.workflow.analysis import reopened
from stemcore.workflow.answer import Answer
from stemcore.workflow.maps import Maps
from stemcore.workflow.pipeline import worked

if TYPE_CHECKING:
    import pandas as pd
    import plotly.graph_objects as go
    from matplotlib.axes import Axes

SLOPES = ("alpha1", SLOPE)
Frame = Maps | Answer | str | Path


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Each group's mean, and their differences. `compare` gives one."""

    compared: Compared

    def finding(self) -> str:
        """Say whether each later group differs from the first.

        Returns
        -------
        str
            A sentence for each later group, which starts with its verdict.
        """
        return self.compared.finding()

    def checklist(self) -> tuple[Check, ...]:
        """List the checks that have something to say, worst first.

        Returns
        -------
        tuple of Check
            Each has a `code`, a `severity` ("error", "warning" or "note") and a `text`.
        """
        return self.compared.checklist()

    def table(self) -> "pd.DataFrame":
        """Tabulate the groups' means and their differences.

        Returns
        -------
        pandas.DataFrame
            A row for each group, and one for each later group less the first, with its 95% interval.
        """
        return self.compared.table()

    def frames(self) -> "pd.DataFrame":
        """Tabulate the frames.

        Returns
        -------
        pandas.DataFrame
            A row for each frame: its `value` and `sd`, or why it was `left_out`.
        """
        return self.compared.frames()

    def methods(self) -> str:
        """Describe how the groups were compared.

        Returns
        -------
        str
            A paragraph for a paper's methods.
        """
        return self.compared.methods()

    def figure(self) -> "go.Figure":
        """Draw the forest plot for the screen.

        Returns
        -------
        plotly.graph_objects.Figure
        """
        return on_screen(self.compared.sheet()).figure()

    def save_figure(self, path: "str | Path | Axes") -> None:
        """Draw the forest plot for print.

        Parameters
        ----------
        path
            An SVG, PDF or PNG file; or Matplotlib's axes, to draw in.
        """
        save_sheet(self.compared.sheet(), path)

    def __repr__(self) -> str:
        return f"<Comparison: {self.finding()}>"


def comparison_files(found: Compared) -> dict[str, Callable[[], bytes]]:
    result = {"finding": found.finding(), "checks": check_records(found.checklist()), "quantity": found.title}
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


def frame_value(done: Saved, quantity: str, site: str, region: Area | None = None) -> FrameValue:
    """Take one frame's slope or mean; or leave the frame out, if a check blocks its verdict."""
    name = done.image.name
    maps = done.maps if isinstance(done, Result) else done
    judged = done if quantity in SLOPES else maps
    if quantity in SLOPES and not isinstance(done, Result):
        return FrameValue(name, left_out="It holds no fit.")
    if judged is None:
        return FrameValue(name, left_out="It holds no maps.")
    checks = result_checks(judged) if isinstance(judged, Result) else map_checks(judged)
    if blocking := [check.text for check in checks if check.blocks_verdict]:
        return FrameValue(name, left_out=blocking[0])
    warnings = tuple(warning_texts(checks))
    if isinstance(judged, Result):
        return FrameValue(name, judged.best.slope.mean, judged.best.slope.sd, warnings=warnings)
    try:
        mean = Maps(judged).mean(quantity, region, site=site)
    except InputError as error:
        return FrameValue(name, left_out=str(error))
    return FrameValue(name, mean.value, mean.sd, judged.pixel_size_nm, warnings=warnings)


def _worked_frame(frame: Frame, quantity: str) -> Saved:
    if isinstance(frame, Maps):
        return frame.crystal
    if isinstance(frame, Answer):
        return frame.result
    if str(frame).endswith(SUFFIX):
        return reopened(Path(frame))
    return worked(Recipe(file=str(frame)), FitSettings() if quantity in SLOPES else MapSettings(), None)


def comparison_of(groups: Mapping[str, Sequence[FrameValue]], quantity: str, site: str) -> Compared:
    if quantity in SLOPES:
        return Compared(groups, SLOPE, "the slope" if quantity == SLOPE else quantity)
    title = quantity_named(quantity).title
    return Compared(groups, quantity, f"{site}'s mean {title[0].lower()}{title[1:]}")


def compare(
    groups: Mapping[str, Sequence[Frame]], quantity: str, *, site: str = "A", region: Area | None = None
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

    def value(frame: Frame) -> FrameValue:
        try:
            done = _worked_frame(frame, quantity)
        except InputError as error:
            return FrameValue(Path(str(frame)).name, left_out=str(error))
        if quantity in SLOPES and isinstance(done, Result):
            questions.add(done.question)
        return frame_value(done, quantity, site, region)

    values = {name: list(map(value, frames)) for name, frames in groups.items()}
    if len(questions) > 1:
        raise InputError("The frames answer different questions; ask the same one of each.")
    return Comparison(comparison_of(values, quantity, site))
