"""A comparison of groups of frames: its numbers in the units that are shown, its finding and its forest plot."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stemcore.checks.records import Check, error, note, warning, worst_first
from stemcore.data.frames import SLOPE, FrameValue
from stemcore.infer.comparison import FEWEST_FOR_A_SPREAD, Estimate, group_mean
from stemcore.maps.field import Z_95
from stemcore.maps.quantities import QUANTITIES, CalibratedUnit, calibrated_unit
from stemcore.present.html import checks_html, figure_html, page_html, table_html, tag
from stemcore.present.maps.screen import on_screen
from stemcore.present.maps.sheet import Lines, Pane, Sheet
from stemcore.present.maps.words import listed
from stemcore.present.plots.style import MODEL_COLOURS, NEUTRAL
from stemcore.present.units import Unit, quantity_unit, rounded
from stemcore.version import __version__

DIFFERENCE = "difference"
# For each group of quantities, the error that no number of frames averages out.
_SHARED = {
    "displacement": "A mistilt that all of a group's frames share is in no interval; record each at its own tilt.",
    "spacing": "An error of the pixel size that a group's frames share is in no interval; calibrate each frame.",
    "intensity": "Counts depend on the detector's settings and the thickness, which must be alike in all the groups.",
}
_LONGEST_LABEL = 28


@dataclass(frozen=True, eq=False)
class Compared:
    """Each group's frames, from which the groups' means and differences are estimated."""

    groups: Mapping[str, Sequence[FrameValue]]
    quantity: str  # or SLOPE
    title: str

    @cached_property
    def _calibrated(self) -> CalibratedUnit | None:
        """The quantity's unit by the first frame that has a pixel size, if it depends on one."""
        used = [frame for frames in self.groups.values() for frame in frames if not frame.left_out]
        return next(filter(None, (calibrated_unit(self.quantity, frame.pixel_size_nm) for frame in used)), None)

    @property
    def unit(self) -> Unit:
        """The unit that values are shown in. The tables have it if any frame has a pixel size, else are as maps.csv."""
        return Unit(1.0, self._calibrated.name) if self._calibrated else quantity_unit(self.quantity, None)

    @property
    def _file_unit(self) -> str:
        return self.unit.name.replace("%", "")

    def frames(self) -> pd.DataFrame:
        """Tabulate each frame's `value` and `sd`, or why it was `left_out`."""
        rows = [{"group": name} | self._frame_row(frame) for name, frames in self.groups.items() for frame in frames]
        return pd.DataFrame(rows, columns=["group", "image", "value", "sd", "unit", "left_out", "warnings"])

    def _frame_row(self, frame: FrameValue) -> dict[str, Any]:
        row = {
            "image": frame.name,
            "value": np.nan,
            "sd": np.nan,
            "unit": self._file_unit,
            "left_out": frame.left_out,
            "warnings": " ".join(frame.warnings),
        }
        if frame.left_out:
            return row
        if not self._calibrated:
            return row | {"value": frame.value, "sd": frame.sd}
        if not frame.pixel_size_nm:
            return row | {"left_out": "It has no pixel size, and the others do."}
        scale = quantity_unit(self.quantity, frame.pixel_size_nm).scale
        return row | {"value": scale * frame.value, "sd": scale * frame.sd}

    @cached_property
    def _used(self) -> dict[str, pd.DataFrame]:
        """Each group's rows of `frames` that are not left out."""
        used = self.frames().dropna(subset="value")
        return {name: used[used["group"] == name] for name in self.groups}

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        """Each group's mean, and then each later group's less the first's."""
        means = {
            name: group_mean(frames["value"].to_numpy(), frames["sd"].to_numpy(), seed)
            for seed, (name, frames) in enumerate(self._used.items())
        }
        first, *others = self.groups
        for name in others:
            means[self._difference_label(name)] = means[name].less(means[first])
        return {name: mean.estimate for name, mean in means.items()}

    def _difference_label(self, group: str) -> str:
        is_second = list(self.groups).index(group) == 1
        return DIFFERENCE if is_second else f"{DIFFERENCE}: {group}"

    def table(self) -> pd.DataFrame:
        """Tabulate the `estimates`, with their 95% intervals."""
        rows = [{"what": name, **own._asdict(), "unit": self._file_unit} for name, own in self.estimates.items()]
        return pd.DataFrame(rows)

    def checklist(self) -> tuple[Check, ...]:
        """List the checks that have something to say, worst first."""
        return worst_first([*self._group_size_checks(), *self._frame_checks(), *self._notes_on_quantity()])

    def _group_size_checks(self) -> Iterator[Check]:
        too_few = [name for name, frames in self._used.items() if len(frames) < FEWEST_FOR_A_SPREAD]
        if too_few:
            yield error(
                "one_frame",
                "one frame cannot show how far frames differ",
                f"There are not two usable frames of {listed(too_few)}; record three or more.",
            )
        two = [name for name, frames in self._used.items() if len(frames) == FEWEST_FOR_A_SPREAD]
        if two:
            yield warning(
                "two_frames",
                f"Two frames of {listed(two)} barely show how frames differ, so the interval is very wide; "
                "add a third.",
            )

    def _frame_checks(self) -> Iterator[Check]:
        frames = self.frames()
        is_left_out = frames["left_out"] != ""
        is_warned = (frames["warnings"] != "") & ~is_left_out
        if is_left_out.any():
            text = f"{is_left_out.sum()} of the {len(frames)} frames are left out; the table of frames says why."
            yield warning("frames_left_out", text)
        if is_warned.any():
            text = f"{is_warned.sum()} of the frames have warnings of their own, in the table of frames."
            yield note("frames_warned", text)

    def _notes_on_quantity(self) -> Iterator[Check]:
        if "px" in self.unit.name:
            yield note("in_pixels", "No frame has a pixel size, so all must have the same magnification.")
        if self.quantity != SLOPE and QUANTITIES[self.quantity].group in _SHARED:
            yield note("shared_by_frames", _SHARED[QUANTITIES[self.quantity].group])

    def _with_interval(self, estimate: Estimate) -> str:
        scale, unit = self.unit
        half_width = scale * (estimate.high - estimate.low) / 2
        mean, low, high = rounded((scale * estimate.mean, scale * estimate.low, scale * estimate.high), half_width)
        gap = "" if unit in ("%", "°", "") else " "
        return f"{mean}{gap}{unit} (95% interval {low} to {high})"

    def finding(self) -> str:
        """Say whether each later group differs from the first."""
        for check in self.checklist():
            if check.blocks_verdict:
                return f"Not measurable: {self.title} cannot be compared, because {check.cause}."
        first, *others = self.groups
        if not others:
            return f"In {first}, {self.title} is {self._with_interval(self.estimates[first])}."
        sentences = []
        for name in others:
            difference = self.estimates[self._difference_label(name)]
            holds_zero = difference.low <= 0 <= difference.high
            verdict = "Not found: no difference shows in" if holds_zero else "Found: a difference in"
            sentences.append(f"{verdict} {self.title}; {name} less {first} is {self._with_interval(difference)}.")
        return " ".join(sentences)

    def methods(self) -> str:
        counts = listed([f"{len(frames)} of {name}" for name, frames in self._used.items()])
        return (
            f"In each frame ({counts}), {self.title} was measured with stemcore {__version__}. Each group's mean was "
            "estimated by a normal random-effects model with the frame as the unit, each frame's own error, and a "
            "reference prior on the group's sd between frames. Intervals are central 95% posterior intervals."
        )

    def sheet(self) -> Sheet:
        """Draw the forest plot, with each group's frames above its mean."""
        rows = []
        for name, frames in self._used.items():
            for frame in frames.itertuples():
                reach = Z_95 * frame.sd
                rows.append(_ForestRow(frame.image, frame.value, frame.value - reach, frame.value + reach))
            mean = self.estimates[name]
            rows.append(_ForestRow(f"Mean of {name}", mean.mean, mean.low, mean.high, is_group=True))
        label = self.unit.label(self.title[0].upper() + self.title[1:])
        return Sheet("Each frame and each group's mean, with 95% intervals", _forest(rows, label, self.unit.scale))

    def report_html(self) -> str:
        body = [
            tag("p", self.finding(), "finding"),
            figure_html(on_screen(self.sheet(), width=950)),
            *checks_html(self.checklist()),
            *(table_html(table.round(6).astype(object).fillna("")) for table in (self.table(), self.frames())),
            tag("p", self.methods()),
        ]
        return page_html("Frames compared", body)


class _ForestRow(NamedTuple):
    label: str
    mean: float
    low: float
    high: float
    is_group: bool = False


def _forest(rows: list[_ForestRow], axis_label: str, scale: float) -> Pane:
    """Draw each row's interval, from the top down, with a guide at the first group's mean."""
    pane = Pane((0, 0, 1, 1), (axis_label, ""))
    guide = scale * next(row.mean for row in rows if row.is_group)
    if np.isfinite(guide):
        pane.lines.append(Lines(np.array([[[guide, 1], [guide, -len(rows)]]]), NEUTRAL, 0.7, dashed=True))
    for place, row in enumerate(rows):
        colour = MODEL_COLOURS["hierarchical" if row.is_group else "spatial"]
        width = 3.5 if row.is_group else 1.5
        pane.lines.append(Lines(np.array([[[scale * row.low, -place], [scale * row.high, -place]]]), colour, width))
        pane.lines.append(Lines(np.array([[[scale * row.mean, -place]]]), colour, width, dots=True))
    ends = scale * np.array([(row.mean, row.low, row.high) for row in rows])
    left, right = (np.nanmin(ends), np.nanmax(ends)) if np.isfinite(ends).any() else (0, 1)
    margin = (right - left) / 20
    pane.view = (left - margin, 0.4 - len(rows), right + margin, 0.6)
    pane.rows = tuple(_shortened(row.label) for row in rows)
    return pane


def _shortened(label: str) -> str:
    """Keep the end of a long label, which is where files' names differ."""
    return label if len(label) <= _LONGEST_LABEL else f"…{label[1 - _LONGEST_LABEL :]}"
