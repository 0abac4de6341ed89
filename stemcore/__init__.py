"""Atom-column displacements in STEM images, corrected for location measurement error.

    image = stemcore.read_image("frame.tif")
    columns = stemcore.locate_columns(image)
    print(stemcore.map_crystal(image, columns).finding())
    analysis = stemcore.fit(stemcore.place_windows(image, columns))
    print(analysis.summary())

The names in `__all__` are the public library, which `__init__.pyi` lists. They load on first use, so that
`stemcore --help` is instant.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
