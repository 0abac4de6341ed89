"""The global parameters by name: where each sits in `theta`, what it means and what it is measured in."""

from typing import Literal, NamedTuple

from stemcore.paper.kernels import records


class Parameter(NamedTuple):
    place: int
    unit: Literal["", "px", "counts"]
    meaning: str


PARAMETERS = {
    "alpha0": Parameter(records.ALPHA0, "px", "mean A displacement, in x and y alike"),
    "alpha0_x": Parameter(records.ALPHA0, "px", "mean displacement of A columns in x"),
    "alpha0_y": Parameter(records.ALPHA0 + 1, "px", "mean displacement of A columns in y"),
    "alpha1": Parameter(records.ALPHA1, "", "A shift per offset of the weighted B centre"),
    "sigma_A": Parameter(records.SIGMA_A, "px", "sd of the unexplained A displacement"),
    "r": Parameter(records.R, "", "spatial share of its variance"),
    "rho": Parameter(records.RHO, "px", "range of that spatial part"),
    "sigma_B": Parameter(records.SIGMA_B, "px", "sd of B columns about the ideal lattice"),
    "beta0": Parameter(records.BETA0, "counts", "background intensity"),
    "psi_A": Parameter(records.PSI, "px", "width (sd) of A columns"),
    "psi_B": Parameter(records.PSI + 1, "px", "width (sd) of B columns"),
    "sigma": Parameter(records.SIGMA, "counts", "sd of pixel noise"),
    "r_pix": Parameter(records.R_PIX, "", "spatial share of the pixel noise"),
    "rho_pix": Parameter(records.RHO_PIX, "px", "range of the pixel noise"),
    "sigma_pix_A": Parameter(records.SIGMA, "counts", "sd of pixel noise in A windows"),
    "r_pix_A": Parameter(records.R_PIX, "", "spatial share of the A windows' noise"),
    "rho_pix_A": Parameter(records.RHO_PIX, "px", "range of the A windows' noise"),
    "sigma_pix_B": Parameter(records.SIGMA + 1, "counts", "sd of pixel noise in B windows"),
    "r_pix_B": Parameter(records.R_PIX + 1, "", "spatial share of the B windows' noise"),
    "rho_pix_B": Parameter(records.RHO_PIX + 1, "px", "range of the B windows' noise"),
    "mu_beta_A": Parameter(records.MU_BETA, "counts", "mean height of A columns"),
    "mu_beta_B": Parameter(records.MU_BETA + 1, "counts", "mean height of B columns"),
    "sigma_beta_A": Parameter(records.SIGMA_BETA, "counts", "sd of the A columns' heights"),
    "sigma_beta_B": Parameter(records.SIGMA_BETA + 1, "counts", "sd of the B columns' heights"),
}
_LAST_PLACE = {"simple": records.SIGMA_A, "spatial": records.RHO, "hierarchical": records.SIGMA_BETA + 1}
_ONLY_PUBLISHED = ("alpha0", "sigma", "r_pix", "rho_pix")
_ONLY_DEFAULT = ("alpha0_x", "alpha0_y", *(name for name in PARAMETERS if "_pix_" in name))


def parameter_names(model: str, is_published: bool) -> list[str]:
    """List a model's parameters on the windows. The default preset splits the intercept by axis, the noise by site."""
    absent = _ONLY_DEFAULT if is_published else _ONLY_PUBLISHED
    return [name for name, known in PARAMETERS.items() if known.place <= _LAST_PLACE[model] and name not in absent]
