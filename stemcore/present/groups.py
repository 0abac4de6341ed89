"""A comparison of groups of frames: its numbers in the units that are shown, its finding and its forest plot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from stemcore.checks.records import Check, error, note, warning, worst_first
from stemcore.data.frames import SLOPE, FrameValue
from stemcore.infer.comparison import FEWEST_FOR_A_SPREAD, Estimate, group_mean
from stemcore.maps.field import Z_95
from stemcore.maps.quantities import QUANTITIES
from stemcore.present.html import checks_html, figure_html, page_html, table_html, tag
from stemcore.present.maps.screen import on_screen
from stemcore.present.maps.sheet import Lines, Pane, Sheet
from stemcore.present.maps.words import listed
from stemcore.present.plots.style import MODEL_COLOURS, NEUTRAL
from stemcore.present.units import Unit, quantity_unit, rounded
from stemcore.version import __version__

DIFFERENCE = "difference"
_SHARED = {
    "displacement": "A mistilt that all of a group's frames share is in no interval; record each at its own tilt.",
    "spacing": "An error of the pixel size that a group's frames share is in no interval; calibrate each frame.",
    "light": "Counts depend on the detector's settings and the thickness, which must be alike in all the groups.",
}
_LONGEST_LABEL = 28


@dataclass(frozen=True, eq=False)
class Compared:
    groups: Mapping[str, Sequence[FrameValue]]
    quantity: str  # or SLOPE
    title: str

    @cached_property
    def _is_in_pm(self) -> bool:
        is_length = self.quantity != SLOPE and QUANTITIES[self.quantity].unit == "length"
        return is_length and any(
            own.pixel_size_nm and not own.left_out for group in self.groups.values() for own in group
        )

    @property
    def unit(self) -> Unit:
        """For the tables' values: those are in pm if any frame has a pixel size, and else as in the maps' files."""
        return Unit(1.0, "pm") if self._is_in_pm else quantity_unit(self.quantity, None)

    def frames(self) -> pd.DataFrame:
        """A row for each frame: its `value` and `sd`, or why it was `left_out`."""
        rows = []
        for group, frames in self.groups.items():
            for own in frames:
                scale = 1000 * (own.pixel_size_nm or np.nan) if self._is_in_pm else 1
                why = own.left_out or "It has no pixel size, and the others do." * bool(np.isnan(scale))
                numbers = (np.nan, np.nan) if why else (scale * own.value, scale * own.sd)
                rows.append((group, own.name, *numbers, self._file_unit, why, " ".join(own.warnings)))
        return pd.DataFrame(rows, columns=["group", "image", "value", "sd", "unit", "left_out", "warnings"])

    @property
    def _file_unit(self) -> str:
        return self.unit.name.replace("%", "")

    @cached_property
    def _used(self) -> dict[str, pd.DataFrame]:
        used = self.frames().dropna(subset="value")
        return {name: used[used["group"] == name] for name in self.groups}

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        means = {
            name: group_mean(own["value"].to_numpy(), own["sd"].to_numpy(), seed)
            for seed, (name, own) in enumerate(self._used.items())
        }
        first, *others = means
        for place, name in enumerate(others):
            means[f"{DIFFERENCE}: {name}" if place else DIFFERENCE] = means[name].less(means[first])
        return {name: mean.estimate for name, mean in means.items()}

    def table(self) -> pd.DataFrame:
        """A row for each group, and one for each later group less the first, with its 95% interval."""
        rows = [{"what": name, **own._asdict(), "unit": self._file_unit} for name, own in self.estimates.items()]
        return pd.DataFrame(rows)

    def checklist(self) -> tuple[Check, ...]:
        """The checks that have something to say, worst first."""
        found, table = [], self.frames()
        if few := [name for name, own in self._used.items() if len(own) < FEWEST_FOR_A_SPREAD]:
            cause = "one frame cannot show how far frames differ"
            found.append(
                error("one_frame", cause, f"There are not two usable frames of {listed(few)}; record three or more.")
            )
        if two := [name for name, own in self._used.items() if len(own) == FEWEST_FOR_A_SPREAD]:
            text = (
                f"Two frames of {listed(two)} barely show how frames differ, so the interval is very wide; add a third."
            )
            found.append(warning("two_frames", text))
        if count := int(np.sum(table["left_out"] != "")):
            text = f"{count} of the {len(table)} frames are left out; the table of frames says why."
            found.append(warning("frames_left_out", text))
        if count := int(np.sum((table["warnings"] != "") & (table["left_out"] == ""))):
            found.append(
                note("frames_warned", f"{count} of the frames have warnings of their own, in the table of frames.")
            )
        if self.unit.name == "px":
            found.append(note("in_pixels", "No frame has a pixel size, so all must have the same magnification."))
        if self.quantity != SLOPE and (text := _SHARED.get(QUANTITIES[self.quantity].group, "")):
            found.append(note("shared_by_frames", text))
        return worst_first(found)

    def _said(self, own: Estimate) -> str:
        value, low, high = rounded(
            tuple(self.unit.scale * np.array(own)[[0, 2, 3]]), self.unit.scale * (own.high - own.low) / 2
        )
        gap = " " * (self.unit.name not in ("%", "°", ""))
        return f"{value}{gap}{self.unit.name} (95% interval {low} to {high})"

    def finding(self) -> str:
        """Whether each later group differs from the first."""
        if blocking := [check for check in self.checklist() if check.blocks_verdict]:
            return f"Not measurable: {self.title} cannot be compared, because {blocking[0].cause}."
        (first, *others), own = self.groups, list(self.estimates.values())
        sentences = []
        for name, found in zip(others, own[len(self.groups) :], strict=True):
            verdict = "Not found: no difference shows in" if found.low <= 0 <= found.high else "Found: a difference in"
            sentences.append(f"{verdict} {self.title}; {name} less {first} is {self._said(found)}.")
        return " ".join(sentences) or f"In {first}, {self.title} is {self._said(own[0])}."

    def methods(self) -> str:
        counts = listed([f"{len(own)} of {name}" for name, own in self._used.items()])
        return (
            f"In each frame ({counts}), {self.title} was measured with stemcore {__version__}. Each group's mean was "
            "estimated by a normal random-effects model with the frame as the unit, each frame's own error, and a "
            "reference prior on the group's sd between frames. Intervals are central 95% posterior intervals."
        )

    def sheet(self) -> Sheet:
        pane = Pane((0, 0, 1, 1), (self.unit.label(self.title[0].upper() + self.title[1:]), ""))
        scale, rows, ends = self.unit.scale, list[str](), list[float]()

        def add(label: str, mean: float, low: float, high: float, colour: str, width: float) -> None:
            y = -len(rows)
            rows.append(label if len(label) <= _LONGEST_LABEL else f"…{label[1 - _LONGEST_LABEL :]}")
            ends.extend(scale * np.array([mean, low, high]))
            pane.lines.append(Lines(np.array([[[scale * low, y], [scale * high, y]]]), colour, width))
            pane.lines.append(Lines(np.array([[[scale * mean, y]]]), colour, width, dots=True))

        for name, used in self._used.items():
            for image, value, sd in used[["image", "value", "sd"]].itertuples(index=False):
                add(image, value, value - Z_95 * sd, value + Z_95 * sd, MODEL_COLOURS["spatial"], 1.5)
            own = self.estimates[name]
            add(f"Mean of {name}", own.mean, own.low, own.high, MODEL_COLOURS["hierarchical"], 3.5)
        low, high = (np.nanmin(ends), np.nanmax(ends)) if np.isfinite(ends).any() else (0, 1)
        if np.isfinite(level := scale * next(iter(self.estimates.values())).mean):
            pane.lines.insert(0, Lines(np.array([[[level, 1], [level, -len(rows)]]]), NEUTRAL, 0.7, dashed=True))
        pane.view, pane.rows = (low - (high - low) / 20, 0.4 - len(rows), high + (high - low) / 20, 0.6), tuple(rows)
        return Sheet("Each frame and each group's mean, with 95% intervals", pane)

    def report_html(self) -> str:
        tables = [table_html(own.round(6).astype(object).fillna("")) for own in (self.table(), self.frames())]
        opening = [tag("p", self.finding(), "finding"), figure_html(on_screen(self.sheet(), width=950))]
        return page_html(
            "Frames compared", [*opening, *checks_html(self.checklist()), *tables, tag("p", self.methods())]
        )
