"""All of a session's work on one image as one file, and back."""

import zipfile
from dataclasses import asdict, replace
from typing import Any, NamedTuple, TypeGuard

from stemcore.data.located import Located
from stemcore.data.recipe import Recipe
from stemcore.infer.posterior import Summary
from stemcore.infer.question import Question
from stemcore.infer.result import Result
from stemcore.infer.settings import FitSettings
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
    """As it was at one moment, so another thread may write it."""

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
    """None while there are no columns."""
    snapshot, maps = workspace.snapshot, workspace.maps
    if snapshot is None or snapshot.columns is None:
        return None
    entries, answers = workspace.own_fits, workspace.questions.answers_for(maps)
    entry = workspace.entry if entries else None
    fit = entry and workspace.with_maps(entry.for_snapshot(snapshot))
    located = Located(snapshot.image, snapshot.columns, snapshot.source.truth, snapshot.recipe)
    shown = workspace.relation or fit or maps or located
    fits = [own for own in entries if own is not entry or shown is not fit]
    about = {
        "choices": snapshot.choices,
        "edits": snapshot.edits,
        "skipped": list(snapshot.skipped.items()),
        "steps": [(step.choices, step.edits) for step in workspace.history.steps],
        "file_pixel_size_nm": snapshot.source.image.pixel_size_nm,
        "settings": asdict(workspace.settings),
        "map_settings": asdict(workspace.map_settings),
        "sensitivity": [own and own.sensitivity for own in (entry if shown is fit else None, *fits)],
    }
    others = (*(own.analysis for own in fits), *(answer for answer in answers if answer is not shown))
    return Work(shown, others, about, workspace.mark)


def open_saved(workspace: Workspace, content: bytes, name: str) -> None:
    """Nothing changes unless all of it can be read."""
    snapshot, shown = snapshot_from_saved(content, name, workspace.limits)
    try:
        about = about_bundle(content)
        others = [snapshot_from_saved(other, name, workspace.limits) for other in others_in(content, about)]
        snapshot, history = _with_edits(snapshot, about) if about else (snapshot, History())
        sensitivities = [
            own and {str(label): Summary(*map(float, slope)) for label, slope in own.items()}
            for own in about.get("sensitivity", ())
        ]
        chosen = unpack_settings(about["settings"]) if about else None
        marks = MapSettings(**about["map_settings"]) if about else None
    except (AttributeError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(f"{name} is damaged, or was edited; save or copy it again.") from error
    workspace.open(snapshot)
    workspace.history = history
    workspace.take_maps(_maps_in(shown), marks)
    for place, (own, result) in enumerate([(snapshot, shown), *others]):
        if _is_fit(result):
            workspace.take_fit(own, result, name, sensitivities[place] if place < len(sensitivities) else None)
    _take_answers(workspace, shown, [result for _, result in others if _is_answer(result)])
    _choose(workspace, shown, chosen)
    workspace.mark_saved(workspace.mark)


def _is_fit(saved: object) -> TypeGuard[Result]:
    return isinstance(saved, Result) and saved.given is not None


def _is_answer(saved: object) -> TypeGuard[Result]:
    return isinstance(saved, Result) and saved.given is None


def _maps_in(saved: Saved | Located) -> CrystalMaps | None:
    if isinstance(saved, Located):
        return None
    return saved.maps if isinstance(saved, Result) else saved


def add_fit(workspace: Workspace, content: bytes, name: str) -> None:
    """It shows if it is of the present windows."""
    snapshot, analysis = snapshot_from_saved(content, name, workspace.limits)
    if _is_fit(analysis):
        workspace.take_fit(snapshot, analysis, name)
        workspace.settings = analysis.settings


def _choose(workspace: Workspace, shown: object, chosen: FitSettings | None) -> None:
    if settings := shown.settings if _is_fit(shown) else chosen:
        workspace.settings = settings


def _take_answers(workspace: Workspace, shown: object, others: list[Result]) -> None:
    if maps := workspace.maps:
        for answer in [*others, *([shown] if _is_answer(shown) else [])]:
            assert answer.maps is not None
            workspace.questions.hold(replace(answer, maps=replace(maps, settings=answer.maps.settings)))
    if not _is_answer(shown):
        workspace.questions.question = None


def _with_edits(snapshot: Snapshot, about: dict[str, Any]) -> tuple[Snapshot, History]:
    def checked(choices: dict[str, Any]) -> dict[str, Any]:
        """A region may be that of another signal, so it is checked when it is used."""
        size, roi = choices["pixel_size_nm"], choices["roi"]
        plain = {name: choices[name] for name in CHOICES} | {"file": "", "roi": None}
        recipe = Recipe.from_plain(plain, replace(snapshot.image, pixel_size_nm=size))
        return {name: getattr(recipe, name) for name in CHOICES} | {"roi": roi and tuple(map(int, roi))}

    edits = tuple(Edit.of(*edit) for edit in about["edits"])
    steps = tuple(Step(checked(choices), int(count)) for choices, count in about["steps"])
    source = replace(snapshot.source, image=replace(snapshot.source.image, pixel_size_nm=about["file_pixel_size_nm"]))
    skipped = {int(place): str(why) for place, why in about["skipped"]}
    spacing = checked(about["choices"])["spacing"]
    changes: dict[str, Any] = {
        "source": source,
        "edits": edits,
        "skipped": skipped,
        "spacing": spacing and float(spacing),
    }
    return replace(snapshot, **changes), History(steps)


def open_upload(workspace: Workspace, files: dict[str, bytes], watch: Watch = unwatched) -> None:
    name = next(iter(files))
    if len(files) == 1 and name.lower().endswith(SUFFIX):
        open_saved(workspace, files[name], name)
    else:
        workspace.open(snapshot_from_upload(files, workspace.limits, watch))
