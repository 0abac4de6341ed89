"""An image with its columns, before anything is measured."""

from dataclasses import dataclass

from stemcore.data.columns import Columns
from stemcore.data.image import Image
from stemcore.data.recipe import Recipe
from stemcore.data.truth import Truth
from stemcore.version import __version__


@dataclass(frozen=True, eq=False)
class Located:
    """Holds an image, its columns, and the recipe that led to them."""

    image: Image
    columns: Columns
    truth: Truth | None = None
    recipe: Recipe | None = None
    version: str = __version__
