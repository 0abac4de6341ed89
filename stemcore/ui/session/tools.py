"""What each tool of a picture does to the work."""

import numpy as np

from stemcore.data.columns import Columns
from stemcore.locate.actions import Edit
from stemcore.locate.geometry import enclosed
from stemcore.locate.refine import fit_reach
from stemcore.maps.settings import Area
from stemcore.runtime.arrays import Floats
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
    elif snapshot.columns:
        workspace.edit(Edit.of("remove", _chosen_positions(snapshot.columns, gesture)))


def _chosen_positions(columns: Columns, gesture: Gesture) -> Floats:
    """Give the position of the column that was clicked, or of those within a loop."""
    positions = columns.positions[columns.measured]
    if len(gesture.points) == 1:
        distances = np.linalg.norm(positions - gesture.points[0], axis=1)
        reach = max(gesture.reach, fit_reach(positions))
        is_chosen = (distances == distances.min()) & (distances < reach)
    else:
        is_chosen = enclosed(positions, gesture.points)
    if not is_chosen.any():
        raise InputError("No column that is in use is there; click one of the dots, or draw a loop round several.")
    return positions[is_chosen]


def mark_maps(workspace: Workspace, gesture: Gesture) -> None:
    assert workspace.snapshot is not None
    image = workspace.snapshot.image
    if len(gesture.points) == 0:
        _delete_mark(workspace, gesture)
    elif gesture.tool == "Line":
        workspace.change_maps(line=gesture.line(image))
    elif gesture.tool == "Reference":
        workspace.change_maps(reference=gesture.rectangle(image))
    elif gesture.tool == "Outline":
        set_region(workspace, gesture.polygon(image), gesture.place)
    else:
        set_region(workspace, gesture.rectangle(image), gesture.place)


def _delete_mark(workspace: Workspace, gesture: Gesture) -> None:
    settings = workspace.map_settings
    if gesture.tool == "Line":
        workspace.change_maps(line=None)
    elif gesture.tool == "Reference":
        workspace.change_maps(reference=None, less=settings.unmarked().less)
        workspace.generation += 1
    else:
        others = tuple(area for place, area in enumerate(settings.regions) if place != gesture.place)
        workspace.change_maps(regions=others)


def set_region(workspace: Workspace, area: Area, index: int | None = None) -> None:
    """Change the region with this index, or else add one. A third replaces the first."""
    regions = list(workspace.map_settings.regions)
    if index is not None and 0 <= index < len(regions):
        regions[index] = area
    else:
        regions = [*regions[-1:], area]
    workspace.change_maps(regions=tuple(regions))
