"""The frames that a session compares, and what has been measured of each."""

import hashlib
import io
from collections.abc import Generator
from dataclasses import dataclass, field
from functools import cached_property

from stemcore.data.frames import FrameValue
from stemcore.data.located import Located
from stemcore.locate.automatic import locate_columns
from stemcore.locate.windows import place_windows
from stemcore.maps.quantities import QUANTITIES
from stemcore.present.groups import Compared
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import in_natural_order
from stemcore.runtime.limits import Limits
from stemcore.store.saved import SUFFIX, Saved, read_saved
from stemcore.ui.session.runner import Update
from stemcore.ui.session.snapshot import read_uploaded
from stemcore.ui.session.work import wait_for_kernels
from stemcore.workflow.comparison import SLOPES, comparison_of, frame_value, require_comparable
from stemcore.workflow.maps import map_crystal
from stemcore.workflow.measuring import require_few_enough
from stemcore.workflow.sampler import fit

COMPARED = (*(name for name in QUANTITIES if name != "displacement"), SLOPES[0])
SITES = ("A", "B", "C")


@dataclass(eq=False)
class Frame:
    """One uploaded frame. Only its means are kept, since many measurements would not fit in a host's memory."""

    name: str
    content: bytes
    values: dict[tuple[str, str], FrameValue] = field(default_factory=dict)  # under the quantity and the site

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(self.content).digest()

    def _analysed(self, is_slope: bool, limits: Limits) -> Saved:
        if self.name.lower().endswith(SUFFIX):
            saved = read_saved(io.BytesIO(self.content), self.name, limits)
            if not isinstance(saved, Located):
                return saved
            image = saved.image
            columns = saved.columns
        else:
            image = read_uploaded({self.name: self.content}, limits).source.image
            columns = locate_columns(image)
        require_few_enough(limits, columns)
        if is_slope:
            return fit(place_windows(image, columns)).result
        return map_crystal(image, columns).crystal

    def measure(self, quantity: str, limits: Limits) -> None:
        """Work out this quantity, and every other that the same fit or maps give."""
        is_slope = quantity in SLOPES
        keys = [(name, site) for name in COMPARED for site in SITES if (name in SLOPES) == is_slope]
        try:
            done = self._analysed(is_slope, limits)
            self.values |= {key: frame_value(done, *key)._replace(name=self.name) for key in keys}
        except InputError as error:
            self.values |= dict.fromkeys(keys, FrameValue(self.name, left_out=str(error)))


class Groups:
    def __init__(self) -> None:
        self.names = ["Sample 1", "Sample 2"]
        self.frames: list[list[Frame]] = [[], []]

    @property
    def _every_frame(self) -> list[Frame]:
        return [frame for frames in self.frames for frame in frames]

    def add_group(self) -> None:
        self.names.append(f"Sample {len(self.names) + 1}")
        self.frames.append([])

    def add(self, group: int, files: dict[str, bytes], limits: Limits) -> None:
        new = [Frame(name, files[name]) for name in in_natural_order(files)]
        seen: dict[bytes, Frame] = {}
        for frame in self._every_frame + new:
            if twin := seen.get(frame.digest):
                raise InputError(
                    f"{frame.name} is the same as {twin.name}, and a frame may count only once; leave it out."
                )
            seen[frame.digest] = frame
        if sum(len(frame.content) for frame in seen.values()) > 2 * limits.file_bytes:
            raise InputError(
                f"Together the frames pass {2 * limits.file_mb:,} MB; choose fewer, or use stemcore compare."
            )
        self.frames[group] += new

    def unmeasured(self, quantity: str) -> list[Frame]:
        return [frame for frame in self._every_frame if (quantity, SITES[0]) not in frame.values]

    def comparison(self, quantity: str, site: str) -> Compared:
        groups = [(name, frames) for name, frames in zip(self.names, self.frames, strict=True) if frames]
        require_comparable([name for name, _ in groups], quantity)
        values = {name: [frame.values[quantity, site] for frame in frames] for name, frames in groups}
        return comparison_of(values, quantity, site)


def measuring_frames(frames: list[Frame], quantity: str, limits: Limits) -> Generator[Update, None, bool]:
    yield from wait_for_kernels()
    for place, frame in enumerate(frames):
        yield Update(f"Measuring frame {place + 1} of {len(frames)}", place / len(frames))
        frame.measure(quantity, limits)
    return True
