"""Measure an image: choose its pixels and a starting point, fit its strips, and join them."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stemcore.data.columns import AMPLITUDE, Columns, Status, widths_of
from stemcore.data.image import Image, Region
from stemcore.locate.geometry import cell_size
from stemcore.locate.light_sites import heavy_site_count
from stemcore.locate.outskirts import unused_sites
from stemcore.locate.spikes import find_spikes
from stemcore.measure import strips
from stemcore.measure.fit import FrameFit
from stemcore.measure.flags import SPOILED, left_out
from stemcore.measure.frame import SEED
from stemcore.measure.learning import DRAWS, first_fit, scan_runs_along_y
from stemcore.measure.lessons import Lessons, lessons_of, taught_fit
from stemcore.measure.measurement import Measurement
from stemcore.measure.own_shapes import CHANGES, in_image_axes, with_judged_errors
from stemcore.measure.quality import Quality, flag_columns, saturated_pixels, shapes_vary
from stemcore.measure.seams import blended
from stemcore.measure.shapes import half_maximum_widths
from stemcore.measure.strips import Fitted, Scan
from stemcore.measure.two_detectors import joined
from stemcore.runtime.arrays import Floats, Ints, places_of, sampled_quantile
from stemcore.runtime.memory import give_back
from stemcore.runtime.parallel import allowing, run_all
from stemcore.runtime.threads import single_threaded_blas

_FRAME_MARGIN = 2  # px: detectors settle, and filters reflect, at the edges
_SAMPLE = 28.0  # spacings a side, of the part of a large frame that shows which way its rows run
_MOST_AT_ONCE = 2  # strips, each of which can take 400 MB
_HIDDEN = 2.0  # a spoiled column's error over its misfit, both in sds


def measure(image: Image, columns: Columns, jobs: int = 1) -> Measurement:
    """Fit every pixel of the crystal. The result does not depend on the number of `jobs`."""
    if image.second and 0 < (count := heavy_site_count(image, columns)) < columns.site_count:
        heavy = replace(columns, status=np.where(columns.site < count, columns.status, Status.REMOVED))
        first, second = _measure_one(image, heavy, jobs), _measure_one(image.second, columns, jobs)
        return joined(first, heavy, second, columns)
    return _measure_one(image, columns, jobs)


def _measure_one(image: Image, columns: Columns, jobs: int) -> Measurement:
    used, kinds = columns.measured_rows, range(columns.site_count)
    outsiders = [unused_sites(columns, used, kind) for kind in kinds]
    site = np.concatenate([columns.site[used], np.repeat(kinds, list(map(len, outsiders)))])
    spacing = cell_size(columns.lattice_vectors_px) / np.sqrt(len(kinds))
    widths, heights = np.full(len(kinds), spacing / 4), np.zeros(len(kinds))
    for kind in kinds:
        rows = used[columns.site[used] == kind]
        fits = columns.fits[rows][np.isfinite(columns.fits[rows, AMPLITUDE])]
        if len(fits):
            widths[kind], heights[kind] = min(np.median(widths_of(fits)), spacing / 3), np.median(fits[:, AMPLITUDE])
    starts = np.column_stack([np.vstack([columns.positions[used], *outsiders]), heights[site]])
    return measure_sites(image, (site, starts, len(used)), (widths, float(spacing)), jobs)


def measure_sites(
    image: Image, columns: tuple[Ints, Floats, int], sizes: tuple[Floats, float], jobs: int = 1
) -> Measurement:
    """For any number of sites.

    `columns` are their sites, their rough (x, y, height), and how many of them, from the first, are to be measured.
    `sizes` are each site's rough width, and the root of the area that one column has.
    """
    (site, starts, count), cover = columns, strips.COVER * sizes[1]
    corners = [starts[:count, :2].min(axis=0) - cover, starts[:count, :2].max(axis=0) + cover + 1]
    region = Region(
        *np.clip(corners, _FRAME_MARGIN, np.array(image.shape[::-1]) - _FRAME_MARGIN).astype(int).ravel().tolist()
    )
    pixels, usable = image.filled[region.slices], ~image.gaps[region.slices]
    saturated = saturated_pixels(pixels, usable)
    usable &= ~saturated
    zero = sampled_quantile(pixels, usable, 0.05)
    unit = float(starts[:, 2].max()) or 1.0
    pixels = np.subtract(pixels, zero, out=np.zeros(pixels.shape, np.float32), where=usable)
    pixels /= unit
    with allowing(jobs):
        spikes = places_of(find_spikes(pixels, usable))
    usable[tuple(spikes.T)] = False
    # The noise's filter has a direction, and the bins and knots an origin. So that the result cannot depend on which
    # way up the file was stored, the brighter side always comes last.
    lines = [np.clip(pixels, 0, 1).sum(axis, float) for axis in (0, 1)]
    signs = np.array([-1 if line @ np.linspace(-1, 1, len(line)) < 0 else 1 for line in lines] + [1])
    origin = np.where(signs > 0, (region.x0, region.y0, 0), (region.x1 - 1, region.y1 - 1, 0))
    turned = np.s_[:: signs[1], :: signs[0]]
    whole = Scan(
        pixels[turned],
        usable[turned],
        places_of(saturated[turned])[:, ::-1] * 1.0,
        site,
        signs * (starts - origin) / (1, 1, unit),
        count,
        *sizes,
        image.shape,
    )

    with single_threaded_blas():
        transposed, begun = _find_fast_axis(whole, jobs)
        whole = whole.transposed() if transposed else whole
        del saturated
        fitted = _fit_strips(whole, jobs, (zero, unit), begun)
        del begun
    if len(fitted) > 1:
        give_back()

    quality = Quality._make(_joined(fitted, whole, lambda found: found.quality))
    own_shapes, threefold = _joined(fitted, whole, lambda found: (found.own_shapes, found.threefold))
    own_shapes[:, CHANGES] = in_image_axes(own_shapes[:, CHANGES], transposed, (signs[0], signs[1]))
    with allowing(jobs):
        vary = shapes_vary(quality, site[:count], whole.starts[:count, :2])
        values, variances = blended(fitted, whole, with_slow_shifts=vary)
    order = [1, 0, 2] if transposed else [0, 1, 2]
    values, variances = values[..., order], variances[:, order]
    values *= signs
    periods = [found.hum_period for found, _ in fitted if found.hum_period]
    widths = np.mean([half_maximum_widths(found.strip.model.shapes) for found, _ in fitted], axis=0)
    with allowing(jobs):
        flags, misfit = flag_columns(quality, site[:count], values[0, :, :2], widths)
    spoiled = _spoiled_variances(
        variances, misfit * left_out(flags & SPOILED, site[:count]), values[0, :, 2], widths[site[:count]]
    )
    at = np.flatnonzero(spoiled.any(axis=1))
    values[1:, at] += np.sqrt(spoiled[at]) * np.random.default_rng(SEED).standard_normal((DRAWS, len(at), 3))
    return Measurement(
        site=site[:count],
        columns=values[0] + origin,
        errors=values[1:].astype(np.float32, order="C"),
        own_variances=variances + spoiled,
        flags=flags,
        chi_square=quality.chi_square,
        shapes_vary=vary,
        own_shapes=with_judged_errors(own_shapes, threefold, site[:count]).astype(np.float32),
        level=np.mean([found.level for found, _ in fitted], axis=0),
        region=region,
        transposed=transposed,
        signs=(int(signs[0]), int(signs[1])),
        strips=tuple(found.strip for found, _ in fitted),
        hum_period=float(np.median(periods)) if len(periods) > len(fitted) / 2 else None,
        spikes=spikes,
        settled=all(found.settled for found, _ in fitted),
    )


def _fit_strips(
    whole: Scan, jobs: int, units: tuple[float, float], begun: FrameFit | None
) -> list[tuple[Fitted, Ints]]:
    """With each one's rows in the whole. The two in the middle come first, and teach the rest if they both can."""
    cuts, at_once = strips.cuts(whole), min(jobs, _MOST_AT_ONCE)
    fitted: dict[int, tuple[Fitted, Ints]] = {}

    def fit_strip(place: int, lessons: Lessons | None, threads: int) -> Lessons | None:
        if len(cuts) > 1:
            give_back()
        part, rows = whole.part(*cuts[place][0])
        with allowing(threads):
            frame = partial(strips.frame_of, part, threads, cuts[place][0][0])
            taught = taught_fit(*frame(), lessons) if lessons else None
            fit, errors = taught or (begun or first_fit(*frame()), None)
            fitted[place] = strips.finish(part, fit, errors, cuts[place], units), rows
        return lessons_of(fit) if fitted[place][0].settled else None

    def fit_all(tasks: list[tuple[int, Lessons | None]]) -> list[Lessons | None]:
        paired = len(tasks) - len(tasks) % at_once
        taught = run_all(fit_strip, [(*task, jobs // at_once) for task in tasks[:paired]], at_once)
        return taught + [fit_strip(*task, jobs) for task in tasks[paired:]]

    half = len(cuts) // 2
    teachers = fit_all([(place, None) for place in range(max(half - 1, 0), half + 1)])
    rest = sorted(set(range(len(cuts))) - set(fitted), key=lambda place: abs(place - half))  # the ends are the quickest
    fit_all([(place, teachers[place > half] if all(teachers) else None) for place in rest])
    return [fitted[place] for place in range(len(cuts))]


def _joined(fitted: list[tuple[Fitted, Ints]], whole: Scan, parts: Callable[[Fitted], Iterable[Any]]) -> list[Any]:
    """Each column's is from the strip that it lies deepest in."""
    whole_parts = [np.zeros((whole.count, *part.shape[1:]), part.dtype) for part in parts(fitted[0][0])]
    for found, rows in fitted:
        is_shown = (whole.starts[rows, 0] >= found.strip.shown[0]) | (found.strip.shown[0] == 0)
        for every, part in zip(whole_parts, parts(found), strict=True):
            every[rows[is_shown]] = part[is_shown]
    return whole_parts


def _spoiled_variances(variances: Floats, misfit: Floats, heights: Floats, widths: Floats) -> Floats:
    """(n, 3) further variances: what spoils a column is mostly fitted, so it moves it by more sds than it leaves."""
    return np.asarray(
        np.minimum(variances * (_HIDDEN * misfit[:, None]) ** 2, np.column_stack([widths, widths, heights]) ** 2)
    )


def _find_fast_axis(whole: Scan, jobs: int) -> tuple[bool, FrameFit | None]:
    """Whether the rows run along y, judged in the middle; and that fit, if it is the beginning of the only strip's."""
    middle, is_whole = whole, len(strips.cuts(whole)) == len(strips.cuts(whole.transposed())) == 1
    for _ in () if is_whole else "xy":
        length, side = middle.pixels.shape[1], int(_SAMPLE * whole.spacing)
        left = int(np.clip(np.median(middle.starts[: middle.count, 0]) - side / 2, 0, max(length - side, 0)))
        middle = middle.part(left, min(left + side, length))[0].transposed()
    fit = first_fit(*strips.frame_of(middle, jobs))
    transposed = scan_runs_along_y(fit)
    return transposed, fit if is_whole and not transposed else None
