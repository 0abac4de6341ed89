"""The commands and their flags. Imports nothing heavy, so that --help is instant."""

import argparse
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import NoReturn

from stemcore.infer.question import BUILT_IN, COMMON_QUESTIONS, Sampling
from stemcore.infer.settings import COVARIANCES, MODELS, PRESETS, FitSettings
from stemcore.maps.quantities import QUANTITIES
from stemcore.maps.settings import AXES, DEFECTS, LESS
from stemcore.runtime.errors import InputError
from stemcore.simulate.scene import EXAMPLES, GENERATORS, Scene
from stemcore.study.settings import GROUPS, SETTINGS, STUDY_FIT, Study
from stemcore.version import __version__

_EXPORTS = ("atomap", "xyz", "tiff")
_RECTANGLE = "x0,y0,x1,y1"
_EPILOG = "Positions are zero-based (x, y) in pixels of the whole image, with pixel centres at whole numbers."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help.")


def _whole_numbers(example: str) -> Callable[[str], tuple[int, ...]]:
    def parse(text: str) -> tuple[int, ...]:
        parts = [part.strip() for part in text.split(",")]
        if len(parts) != len(example.split(",")) or not all(part.isdecimal() for part in parts):
            raise argparse.ArgumentTypeError(f"{text!r} is not whole numbers in the form {example}")
        return tuple(map(int, parts))

    return parse


def _area(text: str) -> tuple[int, ...] | str:
    """Parse a region: a rectangle, a polygon of three or more corners, or the word for the defects."""
    if text == DEFECTS:
        return text
    corners = len(text.split(",")) // 2
    example = ",".join("x,y" for _ in range(corners)) if corners >= 3 else _RECTANGLE
    return _whole_numbers(example)(text)


def _names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(",") if name.strip())


def _numbers(kind: Callable[[str], float]) -> Callable[[str], tuple[float, ...]]:
    def numbers(text: str) -> tuple[float, ...]:
        return tuple(map(kind, text.split(",")))

    return numbers


def _pixel_size(text: str) -> float | tuple[float, float]:
    from stemcore.data.pixels import typed_pixel_size

    try:
        return typed_pixel_size(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error).rstrip(".")) from None


def _formats(text: str) -> tuple[str, ...]:
    kinds = _names(text)
    if not set(kinds) <= set(_EXPORTS):
        raise argparse.ArgumentTypeError(f"{text!r} is not some of {','.join(_EXPORTS)}")
    return kinds


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="stemcore",
        allow_abbrev=False,
        description="Map the atom columns of a STEM image with error bars, and measure how A columns are displaced by "
        "the brightness of their B neighbours. "
        "Without a command, opens the dashboard.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"stemcore {__version__}")
    parser.add_argument("--port", type=int, help="for the dashboard (default: the first free one from 8501)")
    parser.add_argument("--no-browser", action="store_true", help="start the dashboard without opening a browser")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, purpose, add_flags in (
        ("info", "describe an image file", _info_flags),
        ("locate", "find the atom columns", _locate_flags),
        ("map", "map displacement, spacing, strain and height, with error bars", _map_flags),
        ("fit", "fit the models of alpha1 to one or more images", _fit_flags),
        ("relate", "ask whether one quantity depends on another, corrected for measurement error", _relate_flags),
        ("compare", "compare a quantity's mean, or a slope, between groups of frames", _compare_flags),
        ("open", "show a saved analysis, and write its tables, chains and report again", _open_flags),
        ("simulate", "write one synthetic image", _simulate_flags),
        ("study", "fit many synthetic images, and report bias and coverage", _study_flags),
    ):
        add_flags(commands.add_parser(name, help=purpose, description=purpose, epilog=_EPILOG, allow_abbrev=False))
    return parser


def _info_flags(parser: argparse.ArgumentParser) -> None:
    _add_reading(parser)
    _add_json(parser)


def _locate_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="CSV", help="write the columns here")
    parser.add_argument("--all", action="store_true", help="every column of every site, with its status and grain")
    _add_locating(parser)
    _add_json(parser)


def _map_flags(parser: argparse.ArgumentParser) -> None:
    _add_analysing(parser)
    _add_mapping(parser)
    _add_export(parser)
    _add_no_report(parser)


def _fit_flags(parser: argparse.ArgumentParser) -> None:
    _add_analysing(parser)
    windows = parser.add_argument_group("windows")
    windows.add_argument(
        "--half-widths", type=_whole_numbers("A,B"), metavar="A,B", help="default: the largest useful pair that fits"
    )
    windows.add_argument("--drop-clashing", action="store_true", help="leave out columns whose windows overlap")
    _add_sampling(parser, FitSettings())
    _add_no_report(parser)


def _relate_flags(parser: argparse.ArgumentParser) -> None:
    _add_analysing(parser)
    question = _add_question(parser)
    question.add_argument("--values", metavar="CSV", help="x, y and your own covariates for each column")
    _add_mapping(parser, shown=False)
    _add_chains(parser, Sampling())
    _add_no_report(parser)


def _compare_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--group",
        dest="groups",
        action="append",
        nargs="+",
        required=True,
        metavar=("NAME", "IMAGE"),
        help="once for each",
    )
    parser.add_argument("--quantity", metavar="Q", help="one of the maps', or alpha1")
    parser.add_argument("--question", choices=COMMON_QUESTIONS, help="compare the slopes that answer it")
    parser.add_argument("--site", help="whose columns are averaged (default: A)")
    parser.add_argument("--out", type=Path, metavar="DIR", required=True, help="the same command resumes here")
    _add_locating(parser, takes_images=False)
    _add_mapping(parser)
    _add_no_report(parser)


def _open_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("saved", metavar="FILE.stemcore")
    parser.add_argument("--out", type=Path, metavar="DIR")
    _add_export(parser)
    _add_no_report(parser)


def _simulate_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="IMAGE", required=True, help="a .tif or .npy file")
    parser.add_argument("--truth", type=Path, metavar="CSV", help="write the true columns here")
    parser.add_argument("--example", choices=EXAMPLES, default="paper", help="the scene that the flags below change")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--frames", type=int, default=1, help="write a stack whose frames share the dose")
    parser.add_argument("--drift", type=float, default=0.0, metavar="PX", help="from its first frame to its last")
    _add_scene(parser)


def _study_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", required=True, help="the same command resumes here")
    parser.add_argument(
        "--settings",
        type=_names,
        metavar="NAMES",
        help=f"any of {', '.join([*GROUPS, *SETTINGS])} (default: sigma140); the flags below change each",
    )
    parser.add_argument("--datasets", type=int, default=Study.datasets, help="for each setting (default: %(default)s)")
    parser.add_argument("--half-widths", type=_whole_numbers("A,B"), metavar="A,B")
    parser.add_argument(
        "--automatic", action="store_true", help="find the columns as in a real image, not in their boxes"
    )
    _add_question(parser)
    _add_sampling(parser, STUDY_FIT)
    _add_scene(parser)


def _add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def _add_export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--export", type=_formats, metavar="KINDS", help=f"also write any of {','.join(_EXPORTS)}")


def _add_no_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-report", action="store_true", help="do not write report.html")


def _add_analysing(parser: argparse.ArgumentParser) -> None:
    """Add the flags that map, fit and relate share."""
    parser.add_argument("--out", type=Path, metavar="DIR", required=True, help="several images get a subfolder each")
    locating = _add_locating(parser)
    locating.add_argument(
        "--columns", dest="columns_file", metavar="CSV", help="use these columns (site,x,y) and no others"
    )
    parser.add_argument(
        "--calibration", metavar="FRAME", help="a perfect crystal under the same scan, to take out its distortion"
    )


def _add_reading(parser: argparse.ArgumentParser, takes_images: bool = True) -> None:
    group = parser.add_argument_group("reading")
    if takes_images:
        parser.add_argument("images", nargs="+", metavar="IMAGE")
        group.add_argument("--stack", action="store_true", help="the files are the frames of one image")
    group.add_argument("--no-align", action="store_true", help="average a stack's frames as they lie")
    group.add_argument("--signal", help="which of the file's images, by name or number from 0 (default: the HAADF)")
    group.add_argument("--frame", type=int, help="which frame of a stack, from 0 (default: all, aligned)")
    group.add_argument(
        "--pixel-size-nm", type=_pixel_size, metavar="NM", help="in place of the file's own; X,Y if they differ"
    )


def _add_locating(parser: argparse.ArgumentParser, takes_images: bool = True) -> argparse._ArgumentGroup:
    _add_reading(parser, takes_images)
    group = parser.add_argument_group("locating")
    group.add_argument("--roi", type=_whole_numbers(_RECTANGLE), metavar=_RECTANGLE, help="analyse only this region")
    group.add_argument(
        "--with", dest="with_file", metavar="IMAGE", help="a second detector's file or signal, for the light columns"
    )
    group.add_argument("--invert", action="store_true", help="the columns are dark, as in ABF")
    group.add_argument(
        "--spacing", type=float, metavar="PX", help="rough distance between A columns, if the wrong cell is found"
    )
    group.add_argument(
        "--sites", type=_names, metavar="A,B", help="the sites that are to be called A and B, such as A,C"
    )
    group.add_argument("--edit", dest="edits", action="append", help="a hand edit, as the dashboard writes it")
    return group


def _add_question(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("question")
    common = "; ".join(
        f"{name}: {asked.question.response} on {asked.question.covariate}" for name, asked in COMMON_QUESTIONS.items()
    )
    group.add_argument(
        "--question", choices=COMMON_QUESTIONS, help=f"a common one, which the flags below change ({common})"
    )
    group.add_argument("--response", metavar="Q", help=f"one of {', '.join(QUANTITIES)}")
    only_covariates = [name for name in BUILT_IN if name not in QUANTITIES]
    group.add_argument("--covariate", metavar="Q", help=f"one of those, {', '.join(only_covariates)}, or your own")
    group.add_argument("--hold", metavar="Q", help="a second covariate, which is held fixed")
    group.add_argument("--site", help="whose columns are compared (default: A)")
    return group


def _add_mapping(parser: argparse.ArgumentParser, shown: bool = True) -> None:
    """Add the maps' flags; or, unless the maps are `shown`, only those that change their quantities."""
    group = parser.add_argument_group("maps")
    add_rectangle = partial(group.add_argument, type=_whole_numbers(_RECTANGLE), metavar=_RECTANGLE)
    add_rectangle("--reference", help="the region that counts as unstrained (default: the whole frame)")
    known = group.add_mutually_exclusive_group()
    known.add_argument(
        "--lattice-constant",
        type=_numbers(float),
        metavar="PM",
        help="the reference's first spacing; or A,B,ANGLE of its cell",
    )
    known.add_argument("--cif", metavar="FILE", help="the reference's crystal, in place of that")
    group.add_argument("--zone", type=_numbers(int), metavar="U,V,W", help="its zone axis, if several fit")
    group.add_argument("--elements", type=_names, metavar="Sr,Ti", help="names for the sites")
    group.add_argument("--directions", type=_names, metavar="[100],[010]", help="names for the lattice vectors")
    group.add_argument("--less", choices=LESS, help="take this from every displacement (default: nothing)")
    group.add_argument("--axes", choices=AXES, help="of the strains (default: image)")
    group.add_argument("--corners", metavar="SITE", help="whose columns are the cell's corners, for strain and c/a")
    add_rectangle("--line", help="report profiles along this line" if shown else "that line_distance is measured from")
    if shown:
        group.add_argument("--smooth", action="store_true", help="as far as the data allow, keeping walls sharp")
        group.add_argument(
            "--check-errors", action="store_true", help="test the error bars on a raw frame's odd and even rows"
        )
        group.add_argument("--count", action="store_true", help="the atoms in each column, if the steps are resolved")
        group.add_argument("--thinnest", type=int, metavar="N", help="atoms in the thinnest column, if that is known")
        add_rectangle(
            "--region",
            type=_area,
            dest="regions",
            action="append",
            help=f"report the means in this rectangle, a polygon x,y,x,y,x,y…, or the {DEFECTS}; two give a difference",
        )
        _add_workers(group)


def _add_workers(group: argparse._ArgumentGroup) -> None:
    group.add_argument("--jobs", type=int, help="threads (default: one a core); the result does not depend on it")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler")


def _add_sampling(parser: argparse.ArgumentParser, defaults: FitSettings) -> None:
    model = parser.add_argument_group("model")
    model.add_argument("--preset", choices=PRESETS, help="default: on a fit of the whole frame; paper: as published")
    model.add_argument("--models", type=_names, metavar="NAMES", help=f"any of {','.join(MODELS)} (default: all)")
    model.add_argument("--ssvs", action="store_true", default=None, help="test whether alpha1 is zero")
    model.add_argument(
        "--alpha1-sd", type=float, metavar="SD", help="of alpha1's prior; with --ssvs, given that it is not zero"
    )
    model.add_argument(
        "--amplitude-prior-scale", type=float, metavar="X", help="scale the variance of the paper's amplitude prior"
    )
    model.add_argument(
        "--covariance", choices=COVARIANCES, help="of the displacements (default: dense for small lattices)"
    )
    sampling = _add_chains(parser, defaults)
    sampling.add_argument("--warmup", type=int, help=f"a chain (default: {defaults.warmup})")


def _add_chains(parser: argparse.ArgumentParser, defaults: FitSettings | Sampling) -> argparse._ArgumentGroup:
    run = parser.add_argument_group("sampling")
    run.add_argument("--chains", type=int, help=f"default: {defaults.chains}")
    run.add_argument("--draws", type=int, help=f"a chain (default: {defaults.draws or 'until the chains converge'})")
    run.add_argument("--seed", type=int, help=f"default: {defaults.seed}")
    _add_workers(run)
    return run


def _add_scene(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("true values (the paper's in brackets)")
    group.add_argument("--generator", choices=GENERATORS)
    for known in fields(Scene):
        if known.name == "generator":
            continue
        flag = "--" + known.name.lower().replace("_", "-")
        group.add_argument(
            flag,
            dest=known.name,
            type=type(known.default),
            metavar="X",
            help=f"{known.metadata['meaning']} ({known.default:g})",
        )
