"""All that one browser session holds: its snapshot, its settings, its maps, its finished fits and its running jobs."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from stemcore.data.columns import Columns
from stemcore.data.located import Located
from stemcore.infer.settings import FitSettings, require_within
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey, require_on_crystal
from stemcore.read.images import adjusted
from stemcore.read.stack.frames import Watch, unwatched
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits
from stemcore.runtime.threads import available_cores
from stemcore.store.saved import SUFFIX
from stemcore.study.results import StudyResult
from stemcore.study.settings import Study
from stemcore.ui.session import work
from stemcore.ui.session.fit_cache import Entry, FitCache, Key, draws_of
from stemcore.ui.session.history import History
from stemcore.ui.session.jobs import Queue
from stemcore.ui.session.questions import Questions
from stemcore.ui.session.runner import Runner
from stemcore.ui.session.snapshot import Snapshot, read_uploaded, snapshot_from_saved, snapshot_from_upload
from stemcore.workflow.analysis import Analysis
from stemcore.workflow.calibration import calibrated, require_same_scan
from stemcore.workflow.maps import Maps, require_few_enough
from stemcore.workflow.relation import Relation
from stemcore.workflow.sampler import Sampler


class Workspace:
    def __init__(self, limits: Limits, queue: Queue, watched: Callable[[], bool]) -> None:
        self.limits = limits
        self.snapshot: Snapshot | None = None
        self.settings = FitSettings()
        self.map_settings = MapSettings()
        self.generation = 0  # part of widgets' keys: raising it makes them take their values from here again
        self.openings = 0
        self._saved: object = None  # the mark of the work when it was last opened or downloaded
        self.error = self.notice = ""  # each is shown once, on the next run
        self.history, self.fits = History(), FitCache()
        self.runner = Runner(queue, watched)
        self.questions = Questions()
        self._survey: Survey | None = None
        self._sampler: Sampler | None = None  # of the latest fit, so that its chains can be continued
        self.opened_study: StudyResult | None = None

    def open(self, snapshot: Snapshot) -> None:
        self.snapshot, self.history, self.map_settings = snapshot, History(), MapSettings()
        self._hold(None)
        self.questions.forget()
        self.runner.forget("relate")
        self.generation, self.openings, self._saved = self.generation + 1, self.openings + 1, None

    def open_upload(self, files: dict[str, bytes], watch: Watch = unwatched) -> None:
        name = next(iter(files))
        if len(files) > 1 or not name.lower().endswith(SUFFIX):
            self.open(snapshot_from_upload(files, self.limits, watch))
            return
        snapshot, analysis = snapshot_from_saved(files[name], name, self.limits)
        self.open(snapshot)
        if maps := analysis if isinstance(analysis, Maps) else None if isinstance(analysis, Located) else analysis.maps:
            self.map_settings = maps.settings
            self._hold(maps.survey)
        self.questions.question = None
        if isinstance(analysis, Relation):
            self.questions.hold(analysis)
        if isinstance(analysis, Analysis):
            self._take_fit(snapshot, analysis, name)
        self.mark_saved()

    def add_fit(self, content: bytes, name: str) -> None:
        """It shows if it is of the present windows."""
        snapshot, analysis = snapshot_from_saved(content, name, self.limits)
        if isinstance(analysis, Analysis):
            self._take_fit(snapshot, analysis, name)

    def _take_fit(self, snapshot: Snapshot, analysis: Analysis, name: str) -> None:
        self.settings = analysis.settings
        if not self._keep((snapshot.fingerprint, self.settings), analysis):
            self.notice = f"{name} is a shorter run of a fit that is already open, so the longer one is shown."

    @property
    def _work(self) -> tuple[object, ...]:
        """What opening the image again would not bring back."""
        fit, relation = self.analysis if self.fits else None, self.relation
        marked = self.map_settings != self.map_settings.unmarked()
        calibration = self.maps.survey.calibration if self.maps else None
        return (
            self.snapshot if self.history else None,
            fit,
            relation,
            self.map_settings if marked else None,
            calibration,
        )

    @property
    def has_own_work(self) -> bool:
        return any(self._work)

    @property
    def has_unsaved_work(self) -> bool:
        return self.has_own_work and self._work != self._saved

    def mark_saved(self) -> None:
        self._saved = self._work

    def advance(self, snapshot: Snapshot) -> None:
        assert self.snapshot is not None
        self.history.record(self.snapshot, snapshot)
        self.snapshot = snapshot
        self._keep_marks_on_crystal()

    def change(self, watch: Watch = unwatched, **changes: Any) -> None:
        assert self.snapshot is not None
        self.advance(self.snapshot.changed(self.limits, watch, **changes))

    def undo(self) -> None:
        self.snapshot = self.history.back()
        self.generation += 1
        self._keep_marks_on_crystal()

    def _keep_marks_on_crystal(self) -> None:
        if self.snapshot and self.snapshot.columns:
            usable = _usable_on(self.snapshot.columns, self.map_settings)
            if usable != self.map_settings:
                self.map_settings, self.generation = usable, self.generation + 1
                self.notice = "The regions and the line on the maps no longer hold enough columns, and were cleared."

    def change_maps(self, **changes: Any) -> None:
        assert self.snapshot is not None and self.snapshot.columns is not None
        settings = replace(self.map_settings, **changes)
        require_on_crystal(self.snapshot.columns, settings)
        self.map_settings = settings

    @property
    def maps(self) -> Maps | None:
        """Of exactly the present columns, once they are measured."""
        snapshot = self.snapshot
        survey = self._survey = self.runner.take("map") or self._survey
        # Other pixels always come with other columns, so the columns say whether it is current.
        if not (snapshot and survey and survey.columns is snapshot.columns):
            return None
        recipe = replace(snapshot.recipe, calibration=survey.calibration.name if survey.calibration else None)
        return Maps(snapshot.image, survey, self.map_settings, snapshot.source.truth, recipe)

    def _hold(self, survey: Survey | None) -> None:
        self.runner.forget("map")
        self._survey = survey

    def calibrate(self, files: dict[str, bytes]) -> None:
        """With the frame in these files; or, with none, undo that."""
        assert self.snapshot is not None and self.maps is not None
        survey = replace(self.maps.survey, calibration=None)
        if files:
            frame = adjusted(read_uploaded(files, self.limits)[1].image, self.snapshot.recipe.invert, None)
            require_same_scan(self.snapshot.source.image, frame)
            survey = calibrated(survey, frame, available_cores())
        self._hold(survey)
        self.generation += 1

    @property
    def relation(self) -> Relation | None:
        """The answer to the chosen question, unless that is the paper's."""
        return self.questions.answer_for(self.maps)

    def start_relating(self) -> None:
        assert self.maps is not None
        require_within(self.limits, 0, self.questions.sampling.as_fit())
        key = self.questions.key_for(self.maps)
        self.runner.start("relate", key, work.relating(self.maps, key[2]))

    def with_maps(self, analysis: Analysis) -> Analysis:
        """For the report and the saved file."""
        if maps := self.maps:
            return replace(
                analysis,
                survey=maps.survey,
                map_settings=maps.settings,
                recipe=analysis.recipe
                and replace(analysis.recipe, calibration=maps.recipe.calibration if maps.recipe else None),
            )
        is_current = analysis.survey and self.snapshot and analysis.survey.columns is self.snapshot.columns
        return replace(
            analysis,
            survey=analysis.survey if is_current else None,
            map_settings=_usable_on(analysis.given.windows.columns, self.map_settings),
        )

    @property
    def key(self) -> Key:
        return self.snapshot.fingerprint if self.snapshot else None, self.settings

    @property
    def entry(self) -> Entry | None:
        return self.fits.find(self.key)

    @property
    def analysis(self) -> Analysis | None:
        """The fit of exactly the present windows and settings, if there is one."""
        return self.entry.for_snapshot(self.snapshot) if self.entry and self.snapshot else None

    @property
    def has_other_fits(self) -> bool:
        return len(self.fits) > (self.entry is not None)

    @property
    def chains_are_current(self) -> bool:
        """Whether the running or stopped chains belong to the present windows and settings."""
        return self.runner.key("fit") == self.key

    def start_fit(self, draws: int | None = None) -> None:
        """`draws` asks for more than the settings do. Stopped chains carry on from where they were."""
        assert self.snapshot is not None and self.snapshot.windows is not None
        self._require_within(replace(self.settings, draws=draws or self.settings.draws))
        earlier = self.runner.job("fit")
        if self._sampler is None or not self.chains_are_current or (earlier and earlier.error):
            self._sampler = Sampler(self.snapshot.windows, self.settings)
        # The chains may be longer than the result on show, if that was reopened after theirs left the cache.
        draws = draws and max(draws, self._sampler.settings.draws or 0)
        self.runner.start("fit", self.key, work.fitting(self._sampler, draws, self.snapshot, earlier))

    def sample_more(self) -> None:
        assert self.analysis is not None
        self.start_fit(2 * draws_of(self.analysis))

    def start_measuring(self, again: bool = False) -> None:
        """Once for the present windows and mends, unless it is asked for `again` after it was stopped."""
        assert self.snapshot is not None and self.snapshot.windows is not None
        require_few_enough(self.limits, self.snapshot.windows.columns)
        key = self.snapshot.windows, self.settings.mends
        if again or self.runner.key("measure") != key:
            self.runner.start("measure", key, work.measuring(self.snapshot.windows, self.settings))

    def start_mapping(self, again: bool = False) -> None:
        assert self.snapshot is not None and self.snapshot.columns is not None
        if self.maps is None and (again or self.runner.job("map", self.snapshot.columns) is None):
            require_few_enough(self.limits, self.snapshot.columns)
            self.runner.start("map", self.snapshot.columns, work.mapping(self.snapshot.image, self.snapshot.columns))

    def start_sensitivity(self) -> None:
        assert self.analysis is not None and self.entry is not None
        self._require_within(self.analysis.settings)
        self.runner.start("sensitivity", self.entry, work.refitting(self.entry.analysis))

    def start_study(self, study: Study) -> None:
        limits = self.limits
        limits.require("datasets", study.datasets * len(study.settings), "The study has", "ask for fewer")
        for setting in study.settings:
            limits.require("pixels", setting.scene.size**2, "Each image would have", "lower the side or the spacing")
            require_within(limits, 2 * setting.scene.side**2, study.fit)
        self.runner.start("study", study, work.studying(study))

    def collect(self) -> None:
        """Take in what the jobs have finished. Only the script's own thread changes the workspace."""
        if analysis := self.runner.take("fit"):
            self._keep(self.runner.key("fit"), analysis)
        if slopes := self.runner.take("sensitivity"):
            self.runner.key("sensitivity").sensitivity = slopes
            self.runner.forget("sensitivity")
        if relation := self.runner.take("relate"):
            self.questions.keep(self.runner.key("relate"), relation)

    def _require_within(self, settings: FitSettings) -> None:
        assert self.snapshot is not None and self.snapshot.windows is not None
        require_within(self.limits, int(self.snapshot.windows.columns.used.sum()), settings)

    def _keep(self, key: Key, analysis: Analysis) -> bool:
        return self.fits.keep(key, analysis, self.limits.cache_mb * 1e6)


def _usable_on(columns: Columns, settings: MapSettings) -> MapSettings:
    try:
        require_on_crystal(columns, settings)
    except InputError:
        return settings.unmarked()
    return settings
