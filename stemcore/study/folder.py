"""A study on disk: `study.json`, one record for each finished data set, and the two tables."""

import io
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from stemcore.errors import InputError
from stemcore.io.files import csv_bytes, require_file, require_writable, write_files
from stemcore.simulate.scene import Scene
from stemcore.study.results import INTERVAL_COLUMNS, TABLE_COLUMNS, StudyResult
from stemcore.study.settings import Setting, Study

FORMAT_VERSION = 1
RESULT_FILES = ("study.json", "study.csv", "alpha1.csv")
_MOST_BYTES = 200_000_000


def describe(study: Study) -> dict[str, Any]:
    """All that the records depend on. The number of data sets is not part of it, so a study can be extended."""
    plain = {"format": FORMAT_VERSION, "fit": asdict(study.fit), "settings": list(map(asdict, study.settings))}
    return dict(json.loads(json.dumps(plain)))


class StudyFolder:
    def __init__(self, path: Path, study: Study) -> None:
        self._path, self._study = path, study
        self._places = {setting.name: place for place, setting in enumerate(study.settings)}
        require_writable(path)
        marker = path / "study.json"
        if marker.exists():
            if _parse_description(marker.read_bytes()) != describe(study):
                raise InputError(
                    f"{path} holds a study with other settings; repeat its settings, or choose another folder."
                )
        elif any((path / name).exists() for name in (*RESULT_FILES, "datasets")):
            raise InputError(f"{path} holds results without their study.json; choose another folder.")

    def _record_path(self, setting: str, index: int) -> Path:
        return self._path / "datasets" / f"{self._places[setting]}-{index}.json"

    def finished(self) -> list[dict[str, Any]]:
        """A record that cannot be read counts as not done."""
        records = []
        for setting in self._places:
            for index in range(self._study.datasets):
                try:
                    records.append(json.loads(self._record_path(setting, index).read_bytes()))
                except (OSError, ValueError):
                    continue
        return records

    def add(self, record: dict[str, Any]) -> None:
        if not (self._path / "study.json").exists():
            write_files({self._path / "study.json": _json_bytes(describe(self._study))})
        write_files({self._record_path(record["setting"], record["index"]): json.dumps(record).encode()})

    def write_tables(self, result: StudyResult) -> None:
        write_files({self._path / name: content for name, content in result_files(result).items()})


def _json_bytes(description: dict[str, Any]) -> bytes:
    return json.dumps(description, indent=1).encode() + b"\n"


def result_files(result: StudyResult) -> dict[str, bytes]:
    contents = _json_bytes(result.description), csv_bytes(result.table, 6), csv_bytes(result.alpha1, 5)
    return dict(zip(RESULT_FILES, contents, strict=True))


def _parse_description(content: bytes) -> dict[str, Any]:
    try:
        description = dict(json.loads(content))
        newer = description["format"] > FORMAT_VERSION
    except (ValueError, TypeError, KeyError):
        raise InputError("study.json is damaged; run the study again in another folder.") from None
    if newer:
        raise InputError("This study was made by a newer stemcore; upgrade to open it.")
    return description


def parse_results(contents: dict[str, bytes]) -> StudyResult:
    if missing := [name for name in RESULT_FILES if name not in contents]:
        raise InputError(f"The study's {' and '.join(missing)} must be there too; add {', '.join(RESULT_FILES)}.")
    description, texts = _parse_description(contents["study.json"]), ("setting", "model", "parameter", "error")
    try:
        table, alpha1 = (
            pd.read_csv(
                io.BytesIO(contents[name]),
                usecols=columns,
                dtype={key: str if key in texts else float for key in columns},
            )
            for name, columns in (("study.csv", TABLE_COLUMNS), ("alpha1.csv", INTERVAL_COLUMNS))
        )
        result = StudyResult(table, alpha1, description)
        known = {Setting(**setting | {"scene": Scene(**setting["scene"])}).name for setting in description["settings"]}
        if not result.preset or not set(table["setting"].str.lstrip("'")) <= known:
            raise ValueError
    except (ValueError, TypeError, KeyError):
        raise InputError("The study's files are damaged or do not belong together; run the study again.") from None
    return result


def open_study(folder: str | Path) -> StudyResult:
    """The tables of a finished study."""
    for name in RESULT_FILES:
        require_file(Path(folder, name), _MOST_BYTES)
    return parse_results({name: Path(folder, name).read_bytes() for name in RESULT_FILES})


def precomputed(preset: str) -> StudyResult:
    """The full study that ships with the package; `make study` regenerates it."""
    return open_study(Path(__file__).parent / "precomputed" / preset)
