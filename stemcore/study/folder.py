"""A study on disk: `study.json`, one record for each finished data set, and the two tables."""

import io
import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd

from stemcore.infer.question import Question
from stemcore.infer.settings import describe_preset
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import csv_bytes, require_file, write_files
from stemcore.simulate.scene import Scene
from stemcore.store.fit import unpack_settings
from stemcore.store.migrations import STUDY_FORMAT, upgrade_study
from stemcore.study.results import INTERVAL_COLUMNS, SCORE_COLUMNS, TABLE_COLUMNS, StudyResult
from stemcore.study.settings import Setting, Study

RESULT_FILES = ("study.json", "study.csv", "alpha1.csv")
_MOST_BYTES = 200_000_000
_TEXT_COLUMNS = ("setting", "model", "parameter", "error", "verdict")


def describe(study: Study) -> dict[str, Any]:
    """Give all that the records depend on. The number of data sets is not part of it, so a study can be extended."""
    description = {
        "format": STUDY_FORMAT,
        "fit": asdict(study.fit),
        "settings": [asdict(setting) for setting in study.settings],
        "automatic": study.automatic,
        "question": study.question and asdict(study.question),
    }
    return dict(json.loads(json.dumps(description)))  # with lists for tuples, as when it is read


def _study_of(description: dict[str, Any]) -> Study:
    settings = []
    for plain in description["settings"]:
        half_widths = tuple(plain["half_widths"]) if plain["half_widths"] else None
        settings.append(Setting(plain["name"], Scene(**plain["scene"]), half_widths, plain["amplitude_prior_scale"]))
    return Study(
        tuple(settings),
        fit=unpack_settings(description["fit"]),
        automatic=description["automatic"] is True,
        question=Question(**description["question"]) if description["question"] else None,
    )


class StudyFolder:
    """The folder of one study. `study` is the one that was asked for, under the model that the folder began with."""

    def __init__(self, path: Path, study: Study) -> None:
        self._path = path
        self._places = {setting.name: place for place, setting in enumerate(study.settings)}
        self.study = study
        if (path / "study.json").exists():
            self._continue(_parse_description((path / "study.json").read_bytes()))
        elif any((path / name).exists() for name in (*RESULT_FILES, "datasets")):
            raise InputError(f"{path} holds results without their study.json; choose another folder.")

    def _continue(self, begun: Study) -> None:
        """Take on the model of the study that was begun, or refuse if its data sets would not be like the rest."""
        self.study = replace(self.study, fit=replace(self.study.fit, variant=begun.fit.variant))
        if describe(self.study) != describe(begun):
            raise InputError(
                f"{self._path} holds a study with other settings; repeat its settings, or choose another folder."
            )
        if begun.fit.variant and len(self.finished()) < self.study.datasets * len(self.study.settings):
            raise InputError(
                f"{self._path} holds a study under the {describe_preset(begun.fit)}, which is no longer offered, so "
                "no data sets can be added to it; choose another folder."
            )

    def _record_path(self, setting: str, index: int) -> Path:
        return self._path / "datasets" / f"{self._places[setting]}-{index}.json"

    def finished(self) -> list[dict[str, Any]]:
        """Read the finished data sets' records. One that cannot be read counts as not done."""
        records = []
        for setting in self._places:
            for index in range(self.study.datasets):
                try:
                    records.append(json.loads(self._record_path(setting, index).read_bytes()))
                except (OSError, ValueError):
                    continue
        return records

    def add(self, record: dict[str, Any]) -> None:
        if not (self._path / "study.json").exists():
            description = json.dumps(describe(self.study), indent=1) + "\n"
            write_files({self._path / "study.json": description.encode()})
        write_files({self._record_path(record["setting"], record["index"]): json.dumps(record).encode()})

    def write_tables(self, result: StudyResult) -> None:
        """Write the two tables. study.json stays as `add` wrote it, so that the same command goes on resuming."""
        tables = {"study.csv": csv_bytes(result.table, 6), "alpha1.csv": csv_bytes(result.alpha1, 5)}
        write_files({self._path / name: content for name, content in tables.items()})


def _parse_description(content: bytes) -> Study:
    try:
        description = dict(json.loads(content))
        if description["format"] <= STUDY_FORMAT:
            upgrade_study(description)
            return _study_of(description)
    except (ValueError, TypeError, KeyError, AttributeError):
        raise InputError("study.json is damaged; run the study again in another folder.") from None
    raise InputError("This study was made by a newer stemcore; upgrade to open it.")


def parse_results(contents: dict[str, bytes]) -> StudyResult:
    """Read a study from the contents of its `RESULT_FILES`, by name."""
    missing = [name for name in RESULT_FILES if name not in contents]
    if missing:
        raise InputError(f"The study's {' and '.join(missing)} must be there too; add {', '.join(RESULT_FILES)}.")
    study = _parse_description(contents["study.json"])
    try:
        table = _parse_table(contents["study.csv"], TABLE_COLUMNS)
        alpha1 = _parse_table(contents["alpha1.csv"], INTERVAL_COLUMNS, optional=SCORE_COLUMNS)
        # A name that a spreadsheet would take for a formula was written after an apostrophe.
        names = set(table["setting"].str.lstrip("'"))
        if names <= {setting.name for setting in study.settings}:
            return StudyResult(table, alpha1, describe(study))
    except (ValueError, TypeError, KeyError):
        pass
    raise InputError("The study's files are damaged or do not belong together; run the study again.")


def _parse_table(content: bytes, required: tuple[str, ...], optional: tuple[str, ...] = ()) -> pd.DataFrame:
    types = {name: str if name in _TEXT_COLUMNS else float for name in (*required, *optional)}
    table = pd.read_csv(io.BytesIO(content), dtype=types)
    return table[list(required)].join(table.reindex(columns=optional))


def open_study(folder: str | Path) -> StudyResult:
    """Read the tables of a finished study."""
    for name in RESULT_FILES:
        require_file(Path(folder, name), _MOST_BYTES)
    return parse_results({name: Path(folder, name).read_bytes() for name in RESULT_FILES})


def precomputed(preset: str) -> StudyResult:
    """Open the full study that ships with the package; `make study` regenerates it."""
    return open_study(Path(__file__).parent / "precomputed" / preset)
