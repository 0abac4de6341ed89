"""Crystals whose columns have tails far beyond any fitted shape, with and without a view of the background."""

from dataclasses import replace

import numpy as np
from scipy import io, ndimage, signal
from scipy.spatial import KDTree

import stemcore
from stemcore.simulate import generator
from stemcore.simulate.scene import PURE
from tests.maps.scenes import mapped
from tests.maps.specimens import Specimen, lattice_in_view, rendered

_SCENE = replace(PURE, side=15, spacing=20.0, skirt=0.0)
_WIDTH = 3.2
_HEIGHTS = (3000.0, 1400.0)
_MARGIN = 80  # px, which the tails reach
_CANVAS = replace(_SCENE, side=_SCENE.side + 8)


def _with_tails(cores, share, rng):
    """Move a share of every column's signal into a tail that falls as a power from 2.5 to 4."""
    radii = np.hypot(*np.indices((2 * _MARGIN + 1,) * 2) - _MARGIN)
    tail = np.where(radii < _MARGIN, (1 + (radii / rng.uniform(4, 9)) ** 2) ** -rng.uniform(1.25, 2), 0)
    return (1 - share) * cores + share * signal.fftconvolve(cores, tail / tail.sum(), "same")


def _specimen(rng, places, heights, tails, background, offset=0.0, read_noise=0.0):
    cores, moved = rendered(_CANVAS, places, heights, np.full(len(places), _WIDTH))
    cut = (_CANVAS.size - _SCENE.size) // 2
    shown = _with_tails(cores, tails, rng)[cut : cut + _SCENE.size, cut : cut + _SCENE.size]
    pixels = generator.record(_SCENE, np.maximum(shown + background, 0), rng)
    pixels = pixels + offset + read_noise * rng.standard_normal(pixels.shape)
    return Specimen(stemcore.Image(pixels), moved - cut * (1 + 1j), {"intensity": 2 * np.pi * _WIDTH**2 * heights})


def _amorphous(rng, level):
    """Return a layer with speckle as fine as the probe, and lumps of a few cells."""
    layer = np.ones((_SCENE.size,) * 2)
    for scale, share in ((_WIDTH, 0.1), (25, 0.05)):
        field = ndimage.gaussian_filter(rng.standard_normal(layer.shape), scale, mode="wrap")
        layer += share * field / field.std()
    return level * layer


def particle(seed, support="vacuum", tails=0.5, thickest_peak=10):
    """A dome in "vacuum", or on a "noisy" or a "sloping" amorphous support.

    Atoms beyond the `thickest_peak` scatter as widely as the columns are apart.
    """
    rng = np.random.default_rng([35, seed])
    steps = np.arange(-12, 13)
    places = (steps + np.exp(1j * np.pi / 3) * steps[:, None]).ravel() + rng.random(2) @ (1, 1j)
    places = 16 * places * np.exp(1j * rng.uniform(0, np.pi))
    reach = abs(places) / rng.uniform(80, 105)
    atoms = np.clip(np.rint(10 * (1 - reach[reach < 1] ** 2) + rng.normal(0.6, 0.5, np.sum(reach < 1))), 1, 10)
    background = 0.0 if support == "vacuum" else _amorphous(rng, 250.0)
    if support == "sloping":
        background = background * np.linspace(0.3, 1.7, _SCENE.size)
    places = places[reach < 1] + rng.uniform(-25, 25, 2) @ (1, 1j)
    in_peaks = np.minimum(atoms, thickest_peak)
    if thickest_peak < atoms.max():
        diffuse, _ = rendered(_SCENE, places, 300 * (atoms - in_peaks) / 9, np.full(len(places), 3 * _WIDTH))
        background = background + diffuse
    specimen = _specimen(rng, places, 300 * in_peaks, tails, background, rng.choice([0, 5000]), read_noise=10.0)
    return specimen._replace(true={"intensity": specimen.true["intensity"] * atoms / in_peaks})


def crystal(seed, beside=None, tails=0.5, background=0.0, offset=0.0, brighter=1.0):
    """A pure compound that fills the frame, or ends beside "vacuum", "glue", a dim "phase" or an off-axis "grain".

    Its right half is `brighter` by that factor.
    """
    rng = np.random.default_rng([36, seed])
    places, is_a = lattice_in_view(replace(_CANVAS, rotation=rng.uniform(-20, 20)), rng)
    heights = np.where(is_a, *_HEIGHTS) * rng.normal(1, 0.01, len(places)) * np.where(places.real > 0, brighter, 1)
    is_beyond = np.indices((_SCENE.size,) * 2)[0] > _SCENE.size / 2 + 40
    if beside:
        heights = heights[places.imag < 35]
        places = places[places.imag < 35]
    if beside == "glue":
        background = background + np.where(is_beyond, _amorphous(rng, 100.0), 0)
    if beside == "grain":
        background = background + np.where(is_beyond, _amorphous(rng, 700.0), 0)
    if beside == "phase":
        fringes = 1 + np.cos(2 * np.pi * np.arange(_SCENE.size) / 13.0)
        background = background + np.where(is_beyond, 200 * fringes, 0)
    return _specimen(rng, places, heights, tails, background, offset)


FULL_FRAMES = {
    "Gaussians": {"tails": 0.0},
    "Gaussians on a background": {"tails": 0.0, "background": 400.0, "offset": 3000.0},
    "tails": {},
    "tails on a background": {"background": 150.0, "offset": -300.0},
}


def with_shared_error(maps, sd=0.1):
    """Return the same maps, with a further error in each site's heights that scales them all alike."""
    survey = maps.crystal.survey
    measurement = survey.measurement
    errors = measurement.errors.copy()
    factors = sd * np.random.default_rng(0).standard_normal((len(errors), len(survey.sites)))
    errors[..., 2] += factors[:, measurement.site] * measurement.columns[:, 2]
    survey = replace(survey, measurement=replace(measurement, errors=errors))
    return stemcore.Maps(replace(maps.crystal, survey=survey))


def mean_intensity(specimen, maps, site="A"):
    """Return a site's mean intensity as a share of the true one, and whether its interval holds that."""
    table = maps.table().query("site == @site")
    used = maps.crystal.averaged("intensity", "AB".index(site)).defined
    true = specimen.at(table, "intensity")[used].mean()
    mean = maps.mean("intensity", site=site)
    return mean.scaled(1 / true), mean.low < true < mean.high


def over_statstems(path, transposed=False, crop=0):
    """Return each column's intensity over the cross-section that a StatSTEM file holds for it."""
    theirs = io.loadmat(path, simplify_cells=True)["output"]
    image = stemcore.read_image(path)
    pixels = image.pixels[crop:, crop:]
    points = theirs["coordinates"] / (10 * image.pixel_size_nm) - 1 - crop
    if transposed:
        pixels = pixels.T
        points = points[:, ::-1]
    table = mapped(stemcore.Image(pixels, image.pixel_size_nm)).table()
    distances, nearest = KDTree(points).query(table[["x", "y"]])
    return (table["intensity_A2"] / theirs["volumes"][nearest])[distances < 3]
