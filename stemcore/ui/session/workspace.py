"""All that one browser session holds: its snapshot, its settings, its maps, its finished fits and its running jobs."""

import copy
import uuid
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from stemcore.data.columns import Columns
from stemcore.infer.posterior import Summary
from stemcore.infer.result import Result
from stemcore.infer.settings import FitSettings, require_offered, require_within
from stemcore.locate.actions import Edit
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey, require_on_crystal
from stemcore.read.images import adjusted
from stemcore.read.stack.frames import Watch, unwatched
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits
from stemcore.runtime.threads import available_cores
from stemcore.study.results import StudyResult
from stemcore.study.settings import Study, study_label
from stemcore.ui.session import work
from stemcore.ui.session.fit_cache import Entry, FitCache, Key, draws_of
from stemcore.ui.session.groups import Groups
from stemcore.ui.session.history import History
from stemcore.ui.session.jobs import Queue
from stemcore.ui.session.questions import Questions
from stemcore.ui.session.runner import Runner
from stemcore.ui.session.snapshot import Snapshot, read_upload, read_uploaded
from stemcore.ui.session.surveys import Surveys
from stemcore.workflow.calibration import calibrated, require_same_scan
from stemcore.workflow.measuring import require_few_enough

_OF_ONE_IMAGE = (
    "snapshot",
    "history",
    "map_settings",
    "settings",
    "questions",
    "opening",
    "_saved",
    "_survey",
    "_surveys",
)
_MOST_STUDIES = 6


class Workspace:
    def __init__(self, limits: Limits, queue: Queue, watched: Callable[[], bool]) -> None:
        self.limits = limits
        self.snapshot: Snapshot | None = None
        self.settings = FitSettings()
        self.map_settings = MapSettings()
        self.generation = 0  # part of widgets' keys: raising it makes them take their values from here again
        self.opening = ""  # names the work on one image, from when it is opened
        self.replaced: Workspace | None = None  # as it was before that
        self._saved: object = None  # the mark of the work when it was last opened or downloaded
        self.error = ""  # shown once, on the next run
        self.notice = ""  # likewise
        self.history = History()
        self.fits = FitCache()
        self.runner = Runner(queue, watched)
        self.questions = Questions()
        self._survey: Survey | None = None  # of the latest maps
        self._surveys = Surveys()
        self._chains: work.Chains | None = None  # of the latest fit, so that they can be continued
        self._fitted_in: dict[Key, str] = {}  # the opening that each running fit belongs to
        self.groups = Groups()
        self.opened_study: StudyResult | None = None
        self.studies: dict[str, StudyResult] = {}  # that were run, under their labels

    def open(self, snapshot: Snapshot) -> None:
        """Begin work on another image. `go_back` then leads to the latest work of the user's own, or else to this."""
        replaced_own_work = self.replaced is not None and self.replaced.has_own_work
        if self.snapshot and (self.has_own_work or not replaced_own_work):
            self.replaced = self._copy()
        self.snapshot = snapshot
        self.history = History()
        self.map_settings = MapSettings()
        if self.settings.variant:
            self.settings = with_preset(self.settings, self.settings.preset)
        self._surveys = Surveys()
        self._hold(None)
        self.questions = copy.copy(self.questions)
        self.questions.forget()
        self.runner.forget("relate")
        self.generation += 1
        self.opening = uuid.uuid4().hex
        self._saved = None

    def _copy(self) -> "Workspace":
        """Copy the work, without its jobs."""
        held = copy.copy(self)
        held._survey = self.maps.survey if self.maps else None
        held.replaced = None
        held.runner = Runner(Queue(0), lambda: False)
        return held

    def go_back(self) -> None:
        """Return to the work that was replaced; the present work then takes its place."""
        assert self.replaced is not None
        earlier = self.replaced
        self.replaced = self._copy()
        self.runner.forget("map")
        self.runner.forget("relate")
        for name in _OF_ONE_IMAGE:
            setattr(self, name, getattr(earlier, name))
        self.generation += 1

    def take_maps(self, maps: CrystalMaps | None, marks: MapSettings | None) -> None:
        """Take the maps of a reopened analysis, with the choices that were saved beside them or else their own."""
        self._hold(maps.survey if maps else None)
        own = maps.settings if maps else MapSettings()
        self.map_settings = marks or own
        self._keep_marks_on_crystal()

    def take_fit(
        self, snapshot: Snapshot, analysis: Result, name: str, sensitivity: dict[str, Summary] | None = None
    ) -> None:
        """Take a fit from the file with this name."""
        key = snapshot.fingerprint, analysis.settings
        if not self._keep(key, analysis, self.opening):
            self.notice = f"{name} is a shorter run of a fit that is already open, so the longer one is shown."
        elif entry := self.fits.find(key):
            entry.sensitivity = sensitivity

    @property
    def own_fits(self) -> list[Entry]:
        """The fits that were made or shown since the image was opened."""
        return self.fits.of(self.opening)

    @property
    def mark(self) -> tuple[object, ...]:
        """All that opening the image again would not bring back. Choosing what to look at does not change it."""
        snapshot = self.snapshot
        maps = self.maps
        changes = None
        if snapshot and (self.history or snapshot.edits):
            changes = snapshot.choices, snapshot.edits
        fits = frozenset((entry, bool(entry.sensitivity)) for entry in self.own_fits)
        answers = frozenset(answer.best for answer in self.questions.answers_for(maps))
        chosen = self.map_settings
        is_marked = chosen != chosen.unmarked() or chosen.lattice_constant or chosen.elements
        calibration = maps.survey.calibration if maps else None
        return changes, fits, answers, chosen if is_marked else None, calibration

    @property
    def has_own_work(self) -> bool:
        return any(self.mark)

    @property
    def has_unsaved_work(self) -> bool:
        return self.has_own_work and self.mark != self._saved

    def mark_saved(self, mark: object) -> None:
        self._saved = mark

    def _advance(self, snapshot: Snapshot) -> None:
        assert self.snapshot is not None
        self.history.record(self.snapshot, snapshot)
        self.snapshot = snapshot
        self._keep_marks_on_crystal()

    def change(self, watch: Watch = unwatched, **changes: Any) -> None:
        assert self.snapshot is not None
        self._advance(self.snapshot.changed(self.limits, watch, **changes))

    def edit(self, edit: Edit) -> None:
        assert self.snapshot is not None
        self._advance(self.snapshot.edited(edit))

    def undo(self) -> None:
        assert self.snapshot is not None
        step = self.history.steps[-1]
        self.snapshot = step.snapshot or self.snapshot.earlier(step.choices, step.edits, self.limits)
        self.history.drop()
        self.generation += 1
        self._keep_marks_on_crystal()

    def _keep_marks_on_crystal(self) -> None:
        if self.snapshot is None or self.snapshot.columns is None:
            return
        usable = _usable_on(self.snapshot.columns, self.map_settings)
        if usable != self.map_settings:
            self.map_settings = usable
            self.generation += 1
            self.notice = "The regions and the line on the maps no longer hold enough columns, and were cleared."

    def change_maps(self, **changes: Any) -> None:
        assert self.snapshot is not None and self.snapshot.columns is not None
        settings = replace(self.map_settings, **changes)
        require_on_crystal(self.snapshot.columns, settings)
        if maps := self.maps:
            maps.survey.known_cell(settings)
        self.map_settings = settings

    @property
    def maps(self) -> CrystalMaps | None:
        """The maps of exactly the present columns, once they are measured."""
        if measured := self.runner.take("map"):
            self._survey = measured
        snapshot = self.snapshot
        survey = self._survey
        # Other pixels always come with other columns, so the columns say whether it is current.
        if not (snapshot and survey and survey.columns is snapshot.columns):
            return None
        try:
            survey.known_cell(self.map_settings)
        except InputError:
            self.map_settings = replace(self.map_settings, lattice_constant=None)
            self.generation += 1
            self.notice = "The lattice constants no longer fit the cell, and were cleared."
        recipe = replace(snapshot.recipe, calibration=survey.calibration.name if survey.calibration else None)
        return CrystalMaps(snapshot.image, survey, self.map_settings, snapshot.source.truth, recipe)

    def _hold(self, survey: Survey | None) -> None:
        self.runner.forget("map")
        self._survey = survey
        if survey and self.snapshot:
            self._surveys.take(self.snapshot.image, survey)

    def pair(self, files: dict[str, bytes], signal: int | None = None) -> None:
        """Add a second detector: the image in these files, or a signal of the open ones. With neither, drop it."""
        assert self.snapshot is not None
        source = self.snapshot.source
        second = None
        if signal is not None:
            other = read_upload(source.files, replace(self.snapshot.recipe, signal=signal), self.limits, unwatched)
            second = replace(other.image, name=source.signals[signal])
        elif files:
            second = read_uploaded(files, self.limits).source.image
        self._advance(self.snapshot.paired(second))
        self.generation += 1

    def calibrate(self, files: dict[str, bytes]) -> None:
        """Calibrate the maps with the frame in these files; or, with none, drop the calibration."""
        assert self.snapshot is not None and self.maps is not None
        survey = replace(self.maps.survey, calibration=None)
        if files:
            frame = adjusted(read_uploaded(files, self.limits).source.image, self.snapshot.recipe.invert, None)
            require_same_scan(self.snapshot.source.image, frame)
            survey = calibrated(survey, frame, available_cores(), self.limits)
        self._hold(survey)
        self.generation += 1

    @property
    def relation(self) -> Result | None:
        """The answer to the chosen question, unless that is the paper's."""
        return self.questions.answer_for(self.maps)

    def start_relating(self) -> None:
        assert self.maps is not None
        require_within(self.limits, 0, self.questions.sampling.as_fit())
        key = self.questions.key_for(self.maps)
        self.runner.start("relate", key, work.relating(self.maps, key.asking))

    def with_maps(self, analysis: Result) -> Result:
        """Give a fit with the present maps, or else with the present choices for its own, to be reported or saved."""
        assert analysis.given is not None
        if maps := self.maps:
            calibration = maps.recipe.calibration if maps.recipe else None
            recipe = analysis.recipe and replace(analysis.recipe, calibration=calibration)
            return replace(analysis, maps=maps, given=replace(analysis.given, recipe=recipe))
        if analysis.maps is None:
            return analysis
        settings = _usable_on(analysis.maps.survey.columns, self.map_settings)
        return replace(analysis, maps=replace(analysis.maps, settings=settings))

    @property
    def key(self) -> Key:
        fingerprint = self.snapshot.fingerprint if self.snapshot else None
        return fingerprint, self.settings

    @property
    def entry(self) -> Entry | None:
        if entry := self.fits.find(self.key):
            entry.openings.add(self.opening)
        return entry

    @property
    def analysis(self) -> Result | None:
        """The fit of exactly the present windows and settings, if there is one."""
        return self.entry.for_snapshot(self.snapshot) if self.entry and self.snapshot else None

    @property
    def has_other_fits(self) -> bool:
        present = 1 if self.entry else 0
        return len(self.fits) > present

    @property
    def chains_are_current(self) -> bool:
        """Whether the running or stopped chains belong to the present windows and settings."""
        return self.runner.key("fit") == self.key

    def start_fit(self, draws: int | None = None) -> None:
        """Start the fit, or continue its stopped chains. `draws` asks for more than the settings do."""
        assert self.snapshot is not None and self.snapshot.windows is not None
        require_offered(self.settings)
        self._require_within(replace(self.settings, draws=draws or self.settings.draws))
        running = self.runner.job("fit")
        if running and (running.active or running.result) and not self.chains_are_current:
            self.runner.set_fit_aside()
        earlier = self.runner.job("fit")
        if self._chains is None or not self.chains_are_current or (earlier and earlier.error):
            windows = self.snapshot.windows
            shared = self._surveys.of(windows.image, windows.located or windows.columns)
            self._chains = work.Chains(windows, self.settings, shared)
        self._fitted_in[self.key] = self.opening
        self.runner.start("fit", self.key, work.fitting(self._chains, draws, self.snapshot, earlier))

    def sample_more(self) -> None:
        assert self.analysis is not None
        self.start_fit(2 * draws_of(self.analysis))

    def start_mapping(self, again: bool = False) -> None:
        """Start the maps of the present columns. If they were stopped or failed, they start only when asked `again`."""
        assert self.snapshot is not None and self.snapshot.columns is not None
        image = self.snapshot.image
        columns = self.snapshot.columns
        if self.maps is None and (again or self.runner.job("map", columns) is None):
            require_few_enough(self.limits, columns)
            self.runner.start("map", columns, work.mapping(image, self._surveys.of(image, columns)))

    def start_sensitivity(self) -> None:
        assert self.analysis is not None and self.entry is not None
        require_offered(self.analysis.settings)
        self._require_within(self.analysis.settings)
        self.runner.start("sensitivity", self.entry, work.refitting(self.entry.analysis))

    def start_study(self, study: Study) -> None:
        limits = self.limits
        limits.require("datasets", study.datasets * len(study.settings), "The study has", "ask for fewer")
        for setting in study.settings:
            limits.require("pixels", setting.scene.size**2, "Each image would have", "lower the side or the spacing")
            require_within(limits, 2 * setting.scene.side**2, study.fit)
        self.collect()
        self.runner.start("study", study, work.studying(study))

    def collect(self) -> None:
        """Take in what the jobs have finished. Only the script's own thread changes the workspace."""
        self._collect_fits()
        if studied := self.runner.take("study"):
            label = study_label(self.runner.key("study"))
            self.studies.pop(label, None)
            self.studies[label] = studied
            self.studies = dict(list(self.studies.items())[-_MOST_STUDIES:])
        if sensitivity := self.runner.take("sensitivity"):
            self.runner.key("sensitivity").sensitivity = sensitivity
            self.runner.forget("sensitivity")
        if relation := self.runner.take("relate"):
            self.questions.keep(self.runner.key("relate"), relation)

    def _collect_fits(self) -> None:
        if self.runner.has_fits_aside and self.runner.resume_fit(self.key):
            self._chains = None
        for key, analysis in self.runner.take_aside():
            self._keep(key, analysis, self._fitted_in[key])
        if latest := self.runner.take("fit"):
            key = self.runner.key("fit")
            self._keep(key, latest, self._fitted_in[key])

    def _require_within(self, settings: FitSettings) -> None:
        assert self.snapshot is not None and self.snapshot.windows is not None
        require_within(self.limits, int(self.snapshot.windows.columns.used.sum()), settings)

    def _keep(self, key: Key, analysis: Result, opening: str) -> bool:
        return self.fits.keep(key, analysis, self.limits.cache_mb * 1e6, opening)


def with_preset(settings: FitSettings, preset: str) -> FitSettings:
    """Give the same choices of models and chains under a preset as it is offered today."""
    return replace(settings, preset=preset, variant="", amplitude_prior_scale=1.0)


def _usable_on(columns: Columns, settings: MapSettings) -> MapSettings:
    """Give the maps' choices without their marks, if those hold too few of these columns."""
    try:
        require_on_crystal(columns, settings)
    except InputError:
        return settings.unmarked()
    return settings
