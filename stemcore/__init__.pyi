"""The public library. lazy_loader reads this list, and so do type checkers."""

from .data.columns import Columns as Columns
from .data.image import Image as Image
from .data.windows import Windows as Windows
from .infer.question import Question as Question
from .infer.settings import FitSettings as FitSettings
from .locate.actions import edit_columns as edit_columns
from .locate.automatic import locate_columns as locate_columns
from .locate.edits import choose_sites as choose_sites
from .locate.given import read_columns as read_columns
from .locate.windows import place_windows as place_windows
from .maps.settings import MapSettings as MapSettings
from .read.images import read_image as read_image
from .runtime.errors import InputError as InputError
from .simulate.generator import simulate_image as simulate_image
from .simulate.scene import Scene as Scene
from .study.runner import run_study as run_study
from .study.settings import Setting as Setting
from .study.settings import Study as Study
from .study.settings import named_settings as named_settings
from .version import __version__ as __version__
from .workflow.analysis import Analysis as Analysis
from .workflow.analysis import load_analysis as load_analysis
from .workflow.comparison import Comparison as Comparison
from .workflow.comparison import compare as compare
from .workflow.maps import Maps as Maps
from .workflow.maps import map_crystal as map_crystal
from .workflow.relation import Relation as Relation
from .workflow.relation import relate as relate
from .workflow.sampler import Sampler as Sampler
from .workflow.sampler import fit as fit

__all__: list[str]
