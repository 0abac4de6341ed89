"""What each tool of a picture does to the work."""

import numpy as np

from stemcore.locate.actions import Edit
from stemcore.locate.geometry import enclosed
from stemcore.locate.refine import fit_reach
from stemcore.maps.settings import Area
from stemcore.runtime.errors import InputError
from stemcore.ui.session.gestures import Gesture
from stemcore.ui.session.workspace import Workspace


def edit_columns(workspace: Workspace, gesture: Gesture) -> None:
    snapshot = workspace.snapshot
    assert snapshot is not None
    if gesture.tool == "Region":
        workspace.change(roi=gesture.rectangle(snapshot.image) if len(gesture.points) else None)
    elif gesture.tool == "Add":
        workspace.edit(Edit.of("add", gesture.points[0]))
    elif columns := snapshot.columns:
        points = columns.positions[columns.measured]
        distances = np.linalg.norm(points - gesture.points[0], axis=1)
        is_clicked = (distances == distances.min()) & (distances < max(gesture.reach, fit_reach(points)))
        if not (chosen := is_clicked if len(gesture.points) == 1 else enclosed(points, gesture.points)).any():
            raise InputError("No column that is in use is there; click one of the dots, or draw a loop round several.")
        workspace.edit(Edit.of("remove", points[chosen]))


def mark_maps(workspace: Workspace, gesture: Gesture) -> None:
    assert workspace.snapshot is not None
    image, is_drawn = workspace.snapshot.image, len(gesture.points) > 0
    if gesture.tool == "Line":
        workspace.change_maps(line=gesture.line(image) if is_drawn else None)
    elif gesture.tool == "Reference" and is_drawn:
        workspace.change_maps(reference=gesture.rectangle(image))
    elif gesture.tool == "Reference":
        workspace.change_maps(reference=None, less=workspace.map_settings.unmarked().less)
        workspace.generation += 1
    elif is_drawn:
        set_region(
            workspace, (gesture.polygon if gesture.tool == "Outline" else gesture.rectangle)(image), gesture.place
        )
    else:
        regions = enumerate(workspace.map_settings.regions)
        workspace.change_maps(regions=tuple(area for place, area in regions if place != gesture.place))


def set_region(workspace: Workspace, area: Area, index: int | None = None) -> None:
    """A third replaces the first."""
    regions = workspace.map_settings.regions
    if index in range(len(regions)):
        workspace.change_maps(regions=tuple(area if place == index else old for place, old in enumerate(regions)))
    else:
        workspace.change_maps(regions=(*regions[-1:], area))
