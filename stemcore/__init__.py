"""Atom-column displacements in STEM images, corrected for location measurement error.

    image = stemcore.read_image("frame.tif")
    columns = stemcore.locate_columns(image)
    print(stemcore.map_crystal(image, columns).finding())
    analysis = stemcore.fit(stemcore.place_windows(image, columns))
    print(analysis.summary())

The names in `__all__` are the public library. They load on first use, so that `stemcore --help` is instant.
"""

import importlib
from typing import TYPE_CHECKING, Any

from stemcore.version import __version__

if TYPE_CHECKING:
    from stemcore.data.columns import Columns as Columns
    from stemcore.data.image import Image as Image
    from stemcore.data.windows import Windows as Windows
    from stemcore.infer.question import Question as Question
    from stemcore.infer.settings import FitSettings as FitSettings
    from stemcore.locate.actions import edit_columns as edit_columns
    from stemcore.locate.automatic import locate_columns as locate_columns
    from stemcore.locate.edits import choose_sites as choose_sites
    from stemcore.locate.given import read_columns as read_columns
    from stemcore.locate.windows import place_windows as place_windows
    from stemcore.maps.settings import MapSettings as MapSettings
    from stemcore.read.images import read_image as read_image
    from stemcore.runtime.errors import InputError as InputError
    from stemcore.simulate.generator import simulate_image as simulate_image
    from stemcore.simulate.scene import Scene as Scene
    from stemcore.study.runner import run_study as run_study
    from stemcore.study.settings import Setting as Setting
    from stemcore.study.settings import Study as Study
    from stemcore.study.settings import named_settings as named_settings
    from stemcore.workflow.analysis import Analysis as Analysis
    from stemcore.workflow.analysis import load_analysis as load_analysis
    from stemcore.workflow.comparison import Comparison as Comparison
    from stemcore.workflow.comparison import compare as compare
    from stemcore.workflow.maps import Maps as Maps
    from stemcore.workflow.maps import map_crystal as map_crystal
    from stemcore.workflow.relation import Relation as Relation
    from stemcore.workflow.relation import relate as relate
    from stemcore.workflow.sampler import Sampler as Sampler
    from stemcore.workflow.sampler import fit as fit

_HOMES = {
    "Analysis": "workflow.analysis",
    "Columns": "data.columns",
    "FitSettings": "infer.settings",
    "Image": "data.image",
    "InputError": "runtime.errors",
    "MapSettings": "maps.settings",
    "Maps": "workflow.maps",
    "Question": "infer.question",
    "Relation": "workflow.relation",
    "Sampler": "workflow.sampler",
    "Scene": "simulate.scene",
    "Setting": "study.settings",
    "Study": "study.settings",
    "Windows": "data.windows",
    "Comparison": "workflow.comparison",
    "compare": "workflow.comparison",
    "edit_columns": "locate.actions",
    "choose_sites": "locate.edits",
    "fit": "workflow.sampler",
    "load_analysis": "workflow.analysis",
    "locate_columns": "locate.automatic",
    "map_crystal": "workflow.maps",
    "named_settings": "study.settings",
    "place_windows": "locate.windows",
    "read_columns": "locate.given",
    "read_image": "read.images",
    "relate": "workflow.relation",
    "run_study": "study.runner",
    "simulate_image": "simulate.generator",
}
__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'stemcore' has no attribute {name!r}")
    return getattr(importlib.import_module(f"stemcore.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
