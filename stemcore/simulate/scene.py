"""The true values of a simulated image. It needs no NumPy, so the command line can show its help at once."""

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

from stemcore.runtime.errors import InputError, require_number, require_whole

GENERATORS = ("paper", "realistic")
_LARGEST_SIDE_PX = 8192
_SCAN_FAULTS = ("jitter", "wander", "hum", "wave", "settling", "creep", "vibration")
_FAULTS = ("skirt", "ellipticity", *_SCAN_FAULTS, "flicker", "contamination", "lag", "blur")


def _value(default: float, low: float, high: float, meaning: str) -> Any:
    return field(default=default, metadata={"range": (low, high), "meaning": meaning})


@dataclass(frozen=True, kw_only=True)
class Scene:
    """Holds the true values of a simulated image. The defaults are those of the paper's section 5.1.

    The `paper` generator draws each column, with correlated noise, only in a box around it. The `realistic` one
    sums every column over the whole frame, with shot noise if `gain` is set and correlated noise otherwise. It can
    also add the faults of a real microscope, from `skirt` to `blur`.

    A straight boundary through the middle of the crystal can be a domain `wall`, or the foot of a strained `film`.
    The three further slopes give other questions than the paper's a true answer.

    Parameters
    ----------
    generator : {"paper", "realistic"}
        How the image is drawn.
    side : int
        The number of B columns along an edge.
    spacing, rotation : float
        The lattice's spacing in pixels, and its rotation in degrees from +x towards +y.
    alpha0, alpha1 : float
        The A columns' mean displacement in pixels, and its slope on their neighbours' weighted centre.
    sigma_A, r, rho : float
        The sd in pixels of A's unexplained displacement, its spatial share, and its range in pixels.
    sigma_B : float
        The sd of the B columns about the lattice, in pixels.
    beta0, background_slope, offset : float
        The background, its rise from left to right, and the detector's offset, which is added after the noise.
    psi_A, psi_B : float
        The columns' widths in pixels.
    mu_beta_A, mu_beta_B, sigma_beta_A, sigma_beta_B : float
        The means and sds of the columns' heights.
    sigma, r_pix, rho_pix : float
        The sd of correlated pixel noise, its spatial share, and its range in pixels.
    gain : float
        If not 0, shot noise takes the place of `sigma`: a pixel is gain × Poisson(mean / gain).
    skirt, ellipticity : float
        The share of a column's height that is in a slowly falling tail, and its long width over its short one.
    jitter, wander, creep : float
        The sds in pixels of the rows' shifts: independent, with a memory of 15 rows, and smooth.
    hum, vibration : float
        The amplitude of a periodic shift, and the rms of one that changes along a row, in pixels.
    wave, wave_cycles, wave_phase : float
        A wave that is the same along every row: its amplitude in pixels, its cycles, and its phase in degrees.
    settling : float
        How far the probe lags at the start of every row, in pixels.
    flicker, contamination : float
        The relative sd of the beam current between rows, and the sd of an amorphous layer over B's height.
    lag, blur : float
        The detector's time constant, and the sd of a Gaussian filter applied after the noise, in pixels.
    polar, polar_angle : float
        A further displacement of every A column in pixels, and its direction in degrees before the boundary.
    boundary, wall, film : float
        The direction in which one crosses the boundary, and the turn of the polar direction there, in degrees;
        and the strain beyond it, as a fraction.
    height_slope, spacing_slope : float
        The rise of an A column's height, and of its first spacing in pixels, with its neighbours' mean height.
    polar_slope : float
        The rise with c/a of an A column's displacement along the second vector, in pixels.
    patchy_A, patchy_B : float
        The share of each site's variance of heights that is in smooth patches.
    patchy_spacing, patchy_ratio : float
        The sd of smooth patches of strain along the first and the second lattice vector.
    """

    generator: str = "paper"
    side: int = _value(19, 5, 400, "B columns along an edge")
    spacing: float = _value(40.0, 8, 200, "lattice spacing, px")
    rotation: float = _value(0.0, -360, 360, "rotation of the lattice, degrees from +x towards +y")
    alpha0: float = _value(-0.08, -10, 10, "mean displacement of A columns, px")
    alpha1: float = _value(-0.15, -3, 3, "the slope to be measured")
    sigma_A: float = _value(0.4, 0, 5, "sd of the unexplained A displacement, px")
    r: float = _value(0.73, 0, 0.9999, "spatial share of that displacement")
    rho: float = _value(100.0, 0.01, 1e4, "its range, px")
    sigma_B: float = _value(0.25, 0, 5, "sd of B columns about the lattice, px")
    beta0: float = _value(87.0, 0, 1e9, "background intensity")
    psi_A: float = _value(4.3, 0.5, 30, "width of A columns, px")
    psi_B: float = _value(3.7, 0.5, 30, "width of B columns, px")
    mu_beta_A: float = _value(3060.0, 1e-9, 1e9, "mean height of A columns")
    mu_beta_B: float = _value(1425.0, 1e-9, 1e9, "mean height of B columns")
    sigma_beta_A: float = _value(150.0, 0, 1e9, "sd of the A columns' heights")
    sigma_beta_B: float = _value(150.0, 0, 1e9, "sd of the B columns' heights")
    sigma: float = _value(140.0, 0, 1e9, "sd of correlated pixel noise")
    r_pix: float = _value(0.57, 0, 0.9999, "spatial share of the pixel noise")
    rho_pix: float = _value(5.5, 0.01, 100, "its range, px")
    gain: float = _value(0.0, 0, 1e9, "shot noise in place of sigma: pixel = gain × Poisson(mean / gain)")
    offset: float = _value(0.0, -1e9, 1e9, "detector offset, added after the noise")
    background_slope: float = _value(0.0, 0, 1e9, "rise of the background from the left edge to the right")
    skirt: float = _value(0.0, 0, 0.9, "share of a column's height in a slowly falling tail")
    ellipticity: float = _value(1.0, 1, 2, "a column's long width over its short one")
    jitter: float = _value(0.0, 0, 5, "sd of each scan row's own shift in x and y, px")
    wander: float = _value(0.0, 0, 5, "sd of a shift with a memory of 15 rows, px")
    hum: float = _value(0.0, 0, 5, "amplitude of a periodic shift, px")
    wave: float = _value(0.0, 0, 5, "amplitude of a wave that is the same along every row, px")
    wave_cycles: float = _value(1.8, 0.1, 20, "its cycles in a row")
    wave_phase: float = _value(0.0, -360, 360, "its phase at the start of a row, degrees")
    settling: float = _value(0.0, 0, 10, "how far the probe lags at the start of every row, px")
    creep: float = _value(0.0, 0, 10, "rms of a smooth drift, on the scale of a twelfth of the frame, px")
    vibration: float = _value(0.0, 0, 5, "rms of a shift that changes along a row, and from row to row, px")
    flicker: float = _value(0.0, 0, 0.2, "relative sd of the beam current from row to row")
    contamination: float = _value(0.0, 0, 1, "sd of an amorphous layer, as a share of B's height")
    lag: float = _value(0.0, 0, 5, "the detector's time constant, px")
    blur: float = _value(0.0, 0, 5, "sd of a Gaussian filter applied after the noise, px")
    polar: float = _value(0.0, 0, 10, "size of a further displacement of every A column, px")
    polar_angle: float = _value(0.0, -360, 360, "its direction before the boundary, degrees from +x towards +y")
    wall: float = _value(0.0, -180, 180, "how far that direction turns beyond the boundary, degrees")
    film: float = _value(0.0, -0.1, 0.1, "strain beyond the boundary and across it, as a fraction")
    boundary: float = _value(0.0, -360, 360, "the direction in which one crosses the boundary, degrees")
    height_slope: float = _value(0.0, -10, 10, "rise of an A column's height with its neighbours' mean height")
    spacing_slope: float = _value(0.0, -1, 1, "rise of its first spacing with that, px a count")
    polar_slope: float = _value(0.0, -1e3, 1e3, "rise of its displacement along the second vector with c/a, px")
    patchy_A: float = _value(0.0, 0, 1, "share of the A heights' variance that is in smooth patches")
    patchy_B: float = _value(0.0, 0, 1, "share of the B heights' variance that is in smooth patches")
    patchy_spacing: float = _value(0.0, 0, 0.03, "sd of smooth patches of strain along the first lattice vector")
    patchy_ratio: float = _value(0.0, 0, 0.03, "sd of smooth patches of strain along the second lattice vector")

    def __post_init__(self) -> None:
        if self.generator not in GENERATORS:
            raise InputError(f"There is no generator {self.generator!r}; choose from {', '.join(GENERATORS)}.")
        for known in fields(self):
            if known.name == "generator":
                continue
            check = require_whole if known.name == "side" else require_number
            check(known.name, getattr(self, known.name), *known.metadata["range"])
        if self.generator == "paper" and (self.gain or self.background_slope):
            raise InputError("The paper's generator has no shot noise or sloping background; use the realistic one.")
        if self.generator == "paper" and self.faults:
            raise InputError(f"The paper's generator has no {self.faults[0]}; use the realistic one.")
        if self.gain and self.mu_beta_A / self.gain > 1e12:
            raise InputError(f"The gain {self.gain:g} is too small to count electrons with; use a larger one.")
        if self.size > _LARGEST_SIDE_PX:
            raise InputError(
                f"This image would be {self.size:,} pixels across and the limit is {_LARGEST_SIDE_PX:,}; "
                "lower the side or the spacing."
            )

    @property
    def faults(self) -> list[str]:
        """The names of the microscope's faults that are switched on."""
        return [name for name in _FAULTS if getattr(self, name) != getattr(Scene, name)]

    @property
    def has_exact_scan(self) -> bool:
        """Whether the probe is always where it is meant to be."""
        return not any(getattr(self, name) for name in _SCAN_FAULTS)

    @property
    def box_half_widths(self) -> tuple[int, int]:
        """The half-widths of the boxes of A and B: two more than the paper's windows, which are 1.4 column widths."""
        return round(1.4 * self.psi_A) + 2, round(1.4 * self.psi_B) + 2

    @property
    def size(self) -> int:
        """The side of the square image, in pixels."""
        turn = math.radians(self.rotation)
        span = (self.side - 1) * self.spacing * (abs(math.cos(turn)) + abs(math.sin(turn)))
        span *= 1 + 1.25 * max(self.film, 0)  # a slanting film moves a corner by up to 1.21 times as much
        margin = max(0.75 * self.spacing, max(self.box_half_widths) + 2 + 5 * self.sigma_B)
        return round(span + 2 * margin) + 1

    def true_parameters(self) -> dict[str, float]:
        """List the true values that a fit of this scene's images should recover.

        Returns
        -------
        dict of str to float
            By the parameters' names in both presets. One that the scene leaves without a true value is absent.
        """
        heights = ("mu_beta_A", "mu_beta_B", "sigma_beta_A", "sigma_beta_B")
        scatter = ("sigma_A", "r", "rho", "sigma_B")
        values = {name: getattr(self, name) for name in ("alpha0", "alpha1", *scatter, "psi_A", "psi_B", *heights)}
        values["alpha0_x"] = self.alpha0
        values["alpha0_y"] = self.alpha0
        values["height_slope"] = self.height_slope
        if abs(self.rotation) < 40:  # or the lattice vectors are numbered otherwise
            values["spacing_slope"] = self.spacing_slope
            if self.polar and not self.wall and self.polar_angle == self.rotation + 90:
                values["polar_slope"] = self.polar_slope
        values["beta0"] = self.beta0 + self.offset + self.background_slope / 2
        if not (self.gain or self.lag or self.blur):
            for name, stem in (("sigma", "sigma_pix"), ("r_pix", "r_pix"), ("rho_pix", "rho_pix")):
                values |= dict.fromkeys((name, f"{stem}_A", f"{stem}_B"), getattr(self, name))

        undefined: list[str] = []
        if self.polar:
            undefined += ["alpha0", "alpha0_x", "alpha0_y"]
        if self.height_slope:
            undefined.append("sigma_beta_A")
        if self.spacing_slope or self.patchy_spacing or self.patchy_ratio or self.polar_slope:
            undefined += scatter
        if self.skirt or self.lag or self.blur:
            undefined += ["psi_A", "psi_B", "beta0"]  # columns are then not the Gaussians that these describe
        if self.lag or self.blur:
            undefined += heights
        return {name: float(value) for name, value in values.items() if name not in undefined}


CROWDED = Scene(generator="realistic", spacing=24.6, gain=9.0)
ALL_FAULTS = replace(
    CROWDED, skirt=0.3, ellipticity=1.1, jitter=0.4, wander=0.4, flicker=0.01, contamination=0.03, lag=0.7
)
# A pure compound: nothing but the boundary and a little thermal disorder moves its columns.
PURE = replace(
    ALL_FAULTS, alpha0=0.0, alpha1=0.0, sigma_A=0.02, r=0.0, sigma_B=0.02, sigma_beta_A=30.0, sigma_beta_B=15.0
)
# The same under the scan of a real frame, which also stretches it and vibrates.
RAW = replace(PURE, wave=0.3, settling=1.0, creep=0.4, vibration=0.2)
# Three further dependences, at so low a dose that plain regression loses a fifth of each slope or more.
RELATED = replace(
    CROWDED, gain=130.0, alpha0=0.0, alpha1=0.0, sigma_A=0.1, sigma_B=0.05, sigma_beta_A=60.0, sigma_beta_B=110.0,
    height_slope=2.0, spacing_slope=0.005, polar=2.5, polar_angle=90.0, polar_slope=12.0, patchy_ratio=0.015,
)  # fmt: skip
RELATED_FAULTY = replace(RELATED, gain=75.0, **{name: getattr(ALL_FAULTS, name) for name in ALL_FAULTS.faults})
EXAMPLES = {
    "clean": Scene(generator="realistic", spacing=28.0, sigma=140.0),
    "noisy": Scene(generator="realistic", spacing=28.0, sigma=260.0),
    "rotated": Scene(generator="realistic", spacing=24.6, rotation=30.0, gain=40.0, offset=1e4, background_slope=700.0),
    "faulty": replace(ALL_FAULTS, hum=0.3),
    "wall": replace(PURE, polar=1.0, wall=90.0, boundary=45.0),
    "film": replace(PURE, film=0.02, boundary=270.0),
    "related": RELATED,
    "paper": Scene(),
}
