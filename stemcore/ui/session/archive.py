"""All of a session's work on one image as one file, and back."""

import zipfile
from dataclasses import asdict, replace
from typing import Any, NamedTuple, TypeGuard

from stemcore.data.image import Image
from stemcore.data.located import Located
from stemcore.data.pixels import as_given
from stemcore.data.recipe import Recipe
from stemcore.infer.posterior import Summary
from stemcore.infer.question import Question
from stemcore.infer.result import Result
from stemcore.locate.actions import Edit
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.read.stack.frames import Watch, unwatched
from stemcore.runtime.errors import InputError
from stemcore.store.bundle import about_bundle, bundled, others_in
from stemcore.store.fit import unpack_settings
from stemcore.store.saved import SUFFIX, Saved, analysis_bytes
from stemcore.ui.session.history import History, Step
from stemcore.ui.session.snapshot import CHOICES, Snapshot, snapshot_from_saved, snapshot_from_upload
from stemcore.ui.session.workspace import Workspace


class Work(NamedTuple):
    """The work on one image as it was at one moment, so that another thread may write it."""

    shown: Saved | Located
    others: tuple[Saved, ...]
    about: dict[str, Any]
    mark: object  # equal for equal work

    @property
    def shown_question(self) -> Question | None:
        return self.shown.question if isinstance(self.shown, Result) else None

    def content(self) -> bytes:
        return bundled(analysis_bytes(self.shown), map(analysis_bytes, self.others), self.about)


def work_of(workspace: Workspace) -> Work | None:
    """Gather all the work on the open image; or give None while that has no columns."""
    snapshot = workspace.snapshot
    if snapshot is None or snapshot.columns is None:
        return None
    maps = workspace.maps
    other_fits = workspace.own_fits
    present_fit = workspace.entry if other_fits else None
    shown: Saved | Located
    shown_sensitivity = None
    if relation := workspace.relation:
        shown = relation
    elif present_fit:
        shown = workspace.with_maps(present_fit.for_snapshot(snapshot))
        shown_sensitivity = present_fit.sensitivity
        other_fits = [entry for entry in other_fits if entry is not present_fit]
    else:
        shown = maps or Located(snapshot.image, snapshot.columns, snapshot.source.truth, snapshot.recipe)
    other_answers = [answer for answer in workspace.questions.answers_for(maps) if answer is not shown]
    size_in_file = snapshot.source.image.pixel_size_nm
    about = {
        "choices": snapshot.choices,
        "edits": snapshot.edits,
        "skipped": list(snapshot.skipped.items()),
        "steps": [(step.choices, step.edits) for step in workspace.history.steps],
        "file_pixel_size_nm": size_in_file and as_given(size_in_file),
        "settings": asdict(workspace.settings),
        "map_settings": asdict(workspace.map_settings),
        "sensitivity": [shown_sensitivity, *(entry.sensitivity for entry in other_fits)],
    }
    others = (*(entry.analysis for entry in other_fits), *other_answers)
    return Work(shown, others, about, workspace.mark)


def open_saved(workspace: Workspace, content: bytes, name: str) -> None:
    """Open a saved analysis, with any work that is saved beside it. Nothing changes unless all of it can be read."""
    snapshot, shown = snapshot_from_saved(content, name, workspace.limits)
    history = History()
    settings = None
    marks = None
    try:
        about = about_bundle(content)
        others = [snapshot_from_saved(other, name, workspace.limits) for other in others_in(content, about)]
        sensitivities = dict(enumerate(map(_unpack_sensitivity, about.get("sensitivity", ()))))
        if about:
            snapshot, history = _with_edits(snapshot, about)
            settings = unpack_settings(about["settings"])
            marks = MapSettings(**about["map_settings"])
    except (AttributeError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{name} is damaged, or was edited; save or copy it again.") from error
    workspace.open(snapshot)
    workspace.history = history
    workspace.take_maps(_maps_in(shown), marks)
    for place, (own_snapshot, result) in enumerate([(snapshot, shown), *others]):
        if _is_fit(result):
            workspace.take_fit(own_snapshot, result, name, sensitivities.get(place))
    _take_answers(workspace, shown, [result for _, result in others])
    if _is_fit(shown):
        workspace.settings = shown.settings
    elif settings:
        workspace.settings = settings
    workspace.mark_saved(workspace.mark)


def _unpack_sensitivity(plain: dict[str, Any] | None) -> dict[str, Summary] | None:
    if not plain:
        return None
    return {str(label): Summary(*map(float, numbers)) for label, numbers in plain.items()}


def _is_fit(saved: object) -> TypeGuard[Result]:
    return isinstance(saved, Result) and saved.given is not None


def _is_answer(saved: object) -> TypeGuard[Result]:
    return isinstance(saved, Result) and saved.given is None


def _maps_in(saved: Saved | Located) -> CrystalMaps | None:
    if isinstance(saved, Located):
        return None
    return saved.maps if isinstance(saved, Result) else saved


def add_fit(workspace: Workspace, content: bytes, name: str) -> None:
    """Add a saved fit to the open work. It shows if it is of the present windows."""
    snapshot, analysis = snapshot_from_saved(content, name, workspace.limits)
    if _is_fit(analysis):
        workspace.take_fit(snapshot, analysis, name)
        workspace.settings = analysis.settings


def _take_answers(workspace: Workspace, shown: object, others: list[Saved | Located]) -> None:
    if maps := workspace.maps:
        # The one that was shown comes last, so that its question stays chosen.
        for answer in filter(_is_answer, [*others, shown]):
            assert answer.maps is not None
            workspace.questions.hold(replace(answer, maps=replace(maps, settings=answer.maps.settings)))
    if not _is_answer(shown):
        workspace.questions.question = None


def _with_edits(snapshot: Snapshot, about: dict[str, Any]) -> tuple[Snapshot, History]:
    """Give a reopened snapshot its edits, and the steps that Undo goes back through."""
    steps = tuple(Step(_checked_choices(choices, snapshot.image), int(count)) for choices, count in about["steps"])
    as_read = replace(snapshot.source.image, pixel_size_nm=about["file_pixel_size_nm"])
    spacing = _checked_choices(about["choices"], snapshot.image)["spacing"]
    edited = replace(
        snapshot,
        source=replace(snapshot.source, image=as_read),
        edits=tuple(Edit.of(*edit) for edit in about["edits"]),
        skipped={int(place): str(why) for place, why in about["skipped"]},
        spacing=spacing and float(spacing),
    )
    return edited, History(steps)


def _checked_choices(choices: dict[str, Any], image: Image) -> dict[str, Any]:
    """Check saved choices as a recipe's are. The region may be that of another signal, so it is checked when used."""
    plain = {name: choices[name] for name in CHOICES} | {"file": "", "roi": None}
    recipe = Recipe.from_plain(plain, replace(image, pixel_size_nm=choices["pixel_size_nm"]))
    roi = choices["roi"] and tuple(map(int, choices["roi"]))
    return {name: getattr(recipe, name) for name in CHOICES} | {"roi": roi}


def open_upload(workspace: Workspace, files: dict[str, bytes], watch: Watch = unwatched) -> None:
    name = next(iter(files))
    if len(files) == 1 and name.lower().endswith(SUFFIX):
        open_saved(workspace, files[name], name)
    else:
        workspace.open(snapshot_from_upload(files, workspace.limits, watch))
