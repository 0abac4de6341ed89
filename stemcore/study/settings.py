"""What a study varies. Quick to import, so that the command line can show its help at once."""

from dataclasses import dataclass, replace
from typing import Any

from stemcore.infer.question import Question, require_known
from stemcore.infer.settings import FitSettings
from stemcore.runtime.errors import InputError, require_whole
from stemcore.simulate.scene import ALL_FAULTS, CROWDED, RELATED, RELATED_FAULTY, Scene


@dataclass(frozen=True)
class Setting:
    """One kind of simulated image in a study. `named_settings` gives the built-in ones.

    Parameters
    ----------
    name
        Its label in the study's tables.
    scene
        The true values that its images are simulated with.
    half_widths
        The half-widths of the A and B windows, in pixels; by default the largest useful pair that fits each image.
    amplitude_prior_scale
        Multiplies the variance of the amplitude prior. Any value but 1 needs the paper preset.
    """

    name: str
    scene: Scene
    half_widths: tuple[int, int] | None = None
    amplitude_prior_scale: float = 1.0

    def changed(self, name: str, true_values: dict[str, Any]) -> "Setting":
        """Copy this setting with other true values.

        Parameters
        ----------
        name
            The new setting's name.
        true_values
            Fields of `Scene`, with their new values.

        Returns
        -------
        Setting
            It loses its `half_widths` if the lattice or the columns' widths change, since they may no longer fit.
        """
        same_lattice = not true_values.keys() & {"spacing", "psi_A", "psi_B", "rotation"}
        return replace(
            self,
            name=name,
            scene=replace(self.scene, **true_values),
            half_widths=self.half_widths if same_lattice else None,
        )

    def fit_settings(self, shared: FitSettings) -> FitSettings:
        """Give the settings that this setting's images are fitted under.

        Parameters
        ----------
        shared
            The study's `fit`.

        Returns
        -------
        FitSettings
            Those settings, with this setting's amplitude prior.
        """
        if self.amplitude_prior_scale == 1:
            return shared
        return replace(shared, amplitude_prior_scale=self.amplitude_prior_scale)


_PAPER = Setting(name="sigma140", scene=Scene(), half_widths=(6, 5))
_FAULTY = {
    "skirt": replace(CROWDED, skirt=0.3),
    "wander": replace(CROWDED, wander=0.5),
    "jitter": replace(CROWDED, jitter=0.5),
    "ellipse": replace(CROWDED, ellipticity=1.2),
    "filtered": replace(CROWDED, gain=40.0, blur=1.5),
    "all": ALL_FAULTS,
    "all-turned": replace(ALL_FAULTS, rotation=20.0, hum=0.3),
    "all-null": replace(ALL_FAULTS, alpha1=0.0),
    "all-equal": replace(ALL_FAULTS, sigma_beta_B=10.0),
}
SETTINGS = {
    setting.name: setting
    for setting in (
        _PAPER,
        replace(_PAPER, name="sigma220", scene=Scene(sigma=220.0)),
        replace(_PAPER, name="sigma300", scene=Scene(sigma=300.0)),
        replace(_PAPER, name="rpix0.7", scene=Scene(r_pix=0.7)),
        replace(_PAPER, name="rpix0.9", scene=Scene(r_pix=0.9)),
        replace(_PAPER, name="tighter-prior", amplitude_prior_scale=0.5),
        replace(_PAPER, name="looser-prior", amplitude_prior_scale=1.5),
        replace(_PAPER, name="smaller-windows", half_widths=(5, 4)),
        Setting(name="crowded-gain9", scene=CROWDED),
        Setting(name="crowded-gain40", scene=replace(CROWDED, gain=40.0)),
        Setting(name="crowded-turned", scene=replace(CROWDED, rotation=30.0, offset=1e4, background_slope=712.5)),
        Setting(name="crowded-null", scene=replace(CROWDED, alpha1=0.0)),
        *(Setting(name, scene) for name, scene in _FAULTY.items()),
        Setting(name="related", scene=RELATED),
        Setting(name="related-faults", scene=RELATED_FAULTY),
        Setting(name="classroom", scene=Scene(side=13, sigma=200.0, alpha1=-0.3), half_widths=(6, 5)),
    )
}
GROUPS = {
    "table2": ("sigma140", "sigma220", "sigma300", "rpix0.7", "rpix0.9"),
    "tableS1": ("sigma140", "tighter-prior", "looser-prior", "smaller-windows"),
    "crowded": ("crowded-gain9", "crowded-gain40", "crowded-turned", "crowded-null"),
    "faults": tuple(_FAULTY),
}
STUDY_FIT = FitSettings(chains=2, draws=350, warmup=150)


@dataclass(frozen=True)
class Study:
    """A simulation study: what to simulate, how often, and how to fit it. `run_study` carries it out.

    Parameters
    ----------
    settings
        One or more, with different names.
    datasets
        The number of images that are simulated and fitted for each setting.
    fit
        By default two chains of 350 draws, under the default preset. Its seed also seeds the images.
    automatic
        Locate the columns as in a user's image, and not in the boxes that they were drawn in.
    question
        A question to ask in place of the paper's. Of `fit`, only the chains, draws and seed then apply.
    """

    settings: tuple[Setting, ...]
    datasets: int = 100
    fit: FitSettings = STUDY_FIT
    automatic: bool = False
    question: Question | None = None

    def __post_init__(self) -> None:
        require_whole("The number of data sets", self.datasets, 1, 100_000)
        if self.question:
            require_known(self.question)
            has_boxed_images = any(setting.scene.generator == "paper" for setting in self.settings)
            if has_boxed_images or "line_distance" in self.question.names:
                raise InputError(
                    "A study of another question needs the realistic generator, and has no line; "
                    "use a setting such as related, and another covariate."
                )
        scaled = [setting.name for setting in self.settings if setting.amplitude_prior_scale != 1]
        if scaled and not self.fit.is_published and not self.fit.variant:
            raise InputError(f"The setting {scaled[0]} changes a prior of the paper preset; choose that preset.")
        names = [setting.name for setting in self.settings]
        if not names or len(set(names)) < len(names):
            raise InputError("A study needs one or more settings with different names; rename or add some.")


def named_settings(*names: str) -> tuple[Setting, ...]:
    """Look up built-in settings of a study.

    Parameters
    ----------
    *names
        The names of settings, or of groups of them; docs/study.md lists both.

    Returns
    -------
    tuple of Setting

    Examples
    --------
    >>> [setting.name for setting in stemcore.named_settings("sigma300", "classroom")]
    ['sigma300', 'classroom']
    """
    wanted = dict.fromkeys(member for name in names for member in GROUPS.get(name, (name,)))
    for name in wanted:
        if name not in SETTINGS:
            raise InputError(f"There is no setting {name!r}; choose from {', '.join([*GROUPS, *SETTINGS])}.")
    return tuple(SETTINGS[name] for name in wanted)


def study_label(study: Study) -> str:
    """Describe a study in one line that tells it from other runs."""
    names = [setting.name for setting in study.settings]
    settings = ", ".join(names) if len(names) < 3 else f"{names[0]} and others"
    question = study.question
    asked = f"{question.response} on {question.covariate}" if question else f"{study.fit.preset} preset"
    return f"{settings}; {asked}; {study.datasets} data sets, seed {study.fit.seed}"
