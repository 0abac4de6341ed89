"""Choose among the descriptions of one map."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from stemcore.locate.geometry import cell_size
from stemcore.maps.domains import domain_labels
from stemcore.maps.field import Field
from stemcore.maps.patterns.layers import THICK, Layers, find_layers, layers_at
from stemcore.maps.patterns.sample import FEWEST_COLUMNS, FLEXIBLE, TREND, Sample
from stemcore.maps.patterns.smooth import Core, Surface, find_cores, find_ramp, find_surface
from stemcore.maps.patterns.waves import Wave, find_wave
from stemcore.maps.quantities import COMPONENTS
from stemcore.maps.segments import inner_cells
from stemcore.maps.sublattice import BINOMIAL, Sublattice, averaging, stencil_matrix
from stemcore.measure.distortion.slanted import Interfaces
from stemcore.measure.measurement import are_far_worse
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.memory import in_passing

Kind = Literal["uniform", "gradient", "plane", "layer", "domains", "texture", "modulation", "none"]
SUBJECTS = {"displacement": COMPONENTS, "spacing": ("spacing_1", "spacing_2"), "height": ("height",)}
# The least change that is named: of a cell, of the spacing, and of the height. Tilt, warping and contamination
# give smaller ones in any real frame.
_SMALLEST_ABRUPT = {"displacement": 0.012, "spacing": 0.007, "height": 0.06}
_SMALLEST_SMOOTH = {"displacement": 0.015, "spacing": 0.01, "height": 0.08}
_BEYOND_THE_SCAN = 0.03  # a steady change of spacing across the frame that is larger than a real scan's
_VAGUE = 3.0  # times the usual sd: a few such columns would be any map's strongest pattern
_FITS = 0.35  # the structure that a description may leave, over the variance that it explains
_SURELY = 4.0  # sds, of a sum of squares whose tail is long
_SMOOTH = 4.0  # a texture's variance over that of the disorder on it; a relaxor's patches have 1 to 3
_STEEPER = 2.0  # the change from cell to cell across walls over that within domains; a vortex's sectors have about 1
_LONG_WAVE = 5.0  # cells: vectors that turn more slowly than this are a texture


@dataclass(frozen=True, eq=False)
class Pattern:
    """The description of a site's displacement, spacing or height that fits best."""

    subject: str
    site: int
    kind: Kind
    sample: Sample
    units: Floats  # of the sample's values
    changing: Flags  # for each of the subject's quantities
    layers: Layers | None = None
    wave: Wave | None = None
    surface: Surface | None = None
    cores: tuple[Core, ...] = ()
    labels: Ints | None = None  # of the domains, for each of the site's columns


def describe(
    subject: str, site: int, own: Sublattice, fields: list[Field], interfaces: tuple[Interfaces, ...] = ()
) -> Pattern | None:
    """Choose a map's description, or return None if too few columns have its quantities.

    At the `interfaces`, the lattice is already known to change.
    """
    if not all(field.defined.any() for field in fields):
        return None
    fields = [field.unshared for field in fields]
    units = np.array([abs(np.nanmedian(field.values)) + 1e-300 for field in fields])
    if subject == "displacement":
        units[:] = cell_size(own.vectors)
    variances = sum(np.mean(field.errors**2, axis=0) / unit**2 for field, unit in zip(fields, units, strict=True))
    is_known = np.isfinite(variances)
    is_vague = np.zeros(len(own.cells), bool)
    is_vague[is_known] = are_far_worse(np.asarray(variances)[is_known], _VAGUE)
    fields = [replace(field, values=np.where(is_vague, np.nan, field.values)) for field in fields]
    # The outermost columns have fewer pixels and neighbours, so an odd plane there is no finding.
    usable = np.asarray((own.across_edges >= 0).all(axis=1))
    if np.sum(usable & fields[0].defined) < 2 * FEWEST_COLUMNS:
        usable[:] = True
    sample = Sample.of(own, fields, units, usable, subject == "displacement")
    if sample is None:
        return None
    with in_passing(sample, range(FLEXIBLE + 1)):  # its surfaces
        uniform = Pattern(subject, site, "uniform", sample, units, np.zeros(len(fields), bool))
        return _best(uniform, own, fields, interfaces)


def _best(uniform: Pattern, own: Sublattice, fields: list[Field], interfaces: tuple[Interfaces, ...]) -> Pattern:
    sample = uniform.sample
    labels = _domains(own, fields, sample) if uniform.subject == "displacement" else None
    if labels is not None:
        return replace(uniform, kind="domains", changing=~uniform.changing, labels=labels)
    abrupt = _abrupt(uniform, interfaces if uniform.subject == "spacing" else ())
    # Half of a vortex points one way and half the other, so a wall has to fit it better than a smooth surface.
    is_doubtful = abrupt and abrupt.layers and abrupt.layers.misfit > sample.misfit(sample.surface(FLEXIBLE))
    if abrupt and not is_doubtful:
        return abrupt
    smooth = _smooth(uniform)
    return smooth if smooth.cores or abrupt is None else abrupt


def _domains(own: Sublattice, fields: list[Field], sample: Sample) -> Ints | None:
    """Label the domains, if there are several.

    Any field of vectors can be cut into parts. They are domains if they are level, with the change at the walls.
    """
    found = domain_labels(own, *fields)
    if found is None or found.labels.max() < 1:
        return None
    if found.are_antipolar:
        is_smooth = sample.unexplained(sample.surface(FLEXIBLE)).sum() < sample.unexplained(sample.surface(0)).sum() / 2
        return None if is_smooth else found.labels
    labels = found.labels[sample.kept]
    first, second = sample.pairs()
    local = averaging(stencil_matrix(sample.own.cells, BINOMIAL)) @ sample.values
    steps = np.linalg.norm(local[first] - local[second], axis=1)
    inner = inner_cells(sample.own.cells, labels)
    across = steps[labels[first] != labels[second]]
    within = steps[inner[first] & inner[second]]
    # Half of the steps within run along the contours, so the usual one down the slope is their upper quartile.
    is_level = len(across) and len(within) and np.median(across) > _STEEPER * np.quantile(within, 0.75)
    return found.labels if is_level else None


def _abrupt(uniform: Pattern, interfaces: tuple[Interfaces, ...]) -> Pattern | None:
    """Describe a map by a wave or by layers, whichever fits better, if it has either."""
    sample = uniform.sample
    smallest = _SMALLEST_ABRUPT[uniform.subject]
    layers = find_layers(sample, smallest)
    candidates = [layers] if layers else [layers_at(sample, known, smallest) for known in interfaces]
    found = filter(None, [find_wave(sample, smallest), *candidates])
    best = min(found, key=lambda description: description.misfit, default=None)
    if best is None:
        return None
    if isinstance(best, Wave):
        if best.misfit > sample.misfit(sample.surface(FLEXIBLE)):
            return None
        is_texture = uniform.subject == "displacement" and best.is_circular and best.period > _LONG_WAVE * sample.cell
        return replace(uniform, kind="texture" if is_texture else "modulation", changing=best.changing, wave=best)
    return replace(uniform, kind="plane" if best.are_planes else "layer", changing=best.changing, layers=best)


def _smooth(uniform: Pattern) -> Pattern:
    """Describe a map as uniform, as a gradient, as a texture, or as patches that none of these fits."""
    sample = uniform.sample
    smallest = _SMALLEST_SMOOTH[uniform.subject]
    surface = find_surface(sample, smallest)
    if surface is None and uniform.subject == "spacing":
        surface = find_ramp(sample, _BEYOND_THE_SCAN)
    if surface is None:
        is_patchy = sample.structure(sample.surface(0), _SURELY, apart=2).sum() > (smallest / 2) ** 2
        return replace(uniform, kind="none", changing=~uniform.changing) if is_patchy else uniform
    found = replace(uniform, kind="none", changing=surface.changing, surface=surface)
    flexible = sample.surface(FLEXIBLE)
    if sample.structure(flexible, _SURELY)[surface.changing].sum() > _FITS * surface.variance:
        return found
    # A surface that is flexible enough follows any random patches too, but leaves much of them.
    rough = sample.unexplained(flexible).sum()
    if uniform.subject == "displacement" and (surface.turns or surface.degree > TREND):
        is_smooth = surface.variance > max(_SMOOTH * rough, smallest**2)
        return replace(found, kind="texture", cores=tuple(find_cores(sample))) if is_smooth else found
    is_thickness = uniform.subject == "height" and surface.variance > rough
    return replace(found, kind="gradient") if surface.degree <= TREND or is_thickness else found


def as_domains(pattern: Pattern, own: Sublattice, defined: Flags) -> Pattern:
    """Rename thick layers that differ in displacement: within one material, they are domains with straight walls."""
    layers = pattern.layers
    if layers is None or layers.thicknesses.min() < THICK:
        return pattern
    labels = np.where(defined, layers.levels[layers.parts(own)], -1)
    insides = np.bincount(labels[defined], inner_cells(own.cells[defined], labels[defined]))
    return replace(pattern, kind="domains", labels=labels) if insides.all() else pattern
