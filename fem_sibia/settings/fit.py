"""Settings of `fit`, which `couple` extends."""

from dataclasses import dataclass
from typing import Literal

from fem_sibia.errors import InputError
from fem_sibia.settings import tissues
from fem_sibia.settings.base import option
from fem_sibia.settings.forms import LAWS, MODEL_HELP, TUMOR_PARTS, Law
from fem_sibia.settings.labels import LABELS_HELP, ROI_HELP, SCHEME_HELP, STRIP_HELP, Scheme
from fem_sibia.settings.patient import PatientSettings
from fem_sibia.settings.solver import SolverSettings
from fem_sibia.settings.tensors import WEIGHTING, WEIGHTING_HELP, TensorSettings, Weighting
from fem_sibia.settings.uncertainty import UncertaintySettings


@dataclass(frozen=True, kw_only=True)
class TumorSettings(UncertaintySettings, TensorSettings, SolverSettings, PatientSettings):
    """The growth model and its inversion. The unit of time is the tumor's age at the scan."""

    model: Literal[Law, "reaction", "basis"] = option(
        "reaction-diffusion",
        f"{MODEL_HELP}; reaction has no diffusion, and with basis the Gaussians are the tumor",
    )
    rho: float = option(
        8.0, "growth rate ρ in white matter; --estimate finds its own start", minimum=0, maximum=50
    )
    diffusivity: float = option(
        1.0, "k₀ in white matter, in mm²", minimum=0, maximum=2000, released={1: 8.0}
    )
    anisotropic_diffusivity: float = option(
        0.0, "kₐ, in mm², the factor of the tensors of --tensor", minimum=0, maximum=2000
    )
    grey_growth: float = option(
        tissues.GREY_GROWTH,
        "ρ in grey matter over ρ in white",
        minimum=0,
        maximum=2,
        released={1: 0.2},
    )
    grey_diffusion: float = option(
        tissues.GREY_DIFFUSION,
        "k₀ in grey matter over k₀ in white",
        minimum=0,
        maximum=2,
        released={1: 0.1, 2: 0.6},
    )
    sulci: float = option(
        tissues.SULCI,
        "the share of grey matter that CSF counts as, outside the ventricles and the falx; with 0, "
        "all CSF is a wall",
        minimum=0,
        maximum=1,
        released={1: 0.0},
    )
    weighting: Weighting = option(WEIGHTING, WEIGHTING_HELP)
    gaussians: int = option(
        5000,
        "about how many Gaussians lie within the tumor",
        minimum=1,
        maximum=20_000,
        released={1: 1000},
    )
    sigma: float | None = option(
        None,
        "their standard deviation, in mm; they then form a cube around each focus "
        "(default: placed and sized to cover the tumor)",
        minimum=0.5,
        maximum=100,
    )
    centre: tuple[float, ...] = option(
        (),
        "with --sigma: one cube's centre instead, in RAS mm of the brain that the tumor grows in",
    )
    beta_p: float = option(2.5e-4, "the weight of the seed's L2 norm", minimum=0)
    estimate: bool = option(False, "estimate ρ and k too, with a sparse seed in place of the basis")
    seed_gaussians: int = option(
        8,
        "with --estimate: the most Gaussians in a focus's seed",
        minimum=1,
        maximum=20,
        released={1: 3, 2: 6},
    )
    seed_sigma: float = option(
        2.0, "with --estimate: their standard deviation, in mm", minimum=0.5, maximum=20
    )
    profile: bool = option(True, "with --estimate: profile the misfit around the estimates")
    intervals: bool = option(
        True,
        "with --estimate: give intervals, by fitting again under other assumptions",
        released={1: False},
    )
    anatomy_error: float = option(
        2.0,
        "with --estimate: how far the tissues may lie from those that the tumor grew in, in mm",
        minimum=0,
        maximum=10,
    )
    observation: Literal["auto", "concentration", "segmentation"] = option(
        "auto",
        "what the tumor image shows; with --estimate or a push, auto takes a binary one for a "
        "segmentation",
    )
    threshold: float = option(
        0.5, "the concentration above which a segmentation shows tumor", minimum=0.01, maximum=0.95
    )
    core_threshold: float | None = option(
        None,
        "the same for the core (default: four fifths of the way from the threshold to 1)",
        minimum=0.02,
        maximum=0.999,
    )
    optimiser: Literal["lbfgs", "gauss-newton"] = option("lbfgs", "TAO's method")
    tumor_iterations: int = option(
        60, "the most iterations of a tumor inversion; a fifth of it below 1.4 mm", minimum=1
    )
    tolerance: float = option(
        1e-3, "a solve stops when an iteration gains less than this share", minimum=0, maximum=1
    )
    scheme: Scheme | None = option(None, SCHEME_HELP)
    labels: str | None = option(None, LABELS_HELP)
    roi: tuple[str, ...] = option((), ROI_HELP)
    strip: bool = option(False, STRIP_HELP)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.centre and (len(self.centre) != 3 or self.sigma is None):
            raise InputError("centre takes three coordinates, and needs sigma")
        if self.estimate:
            self._forbid(("gaussians", "sigma"), "with estimate, whose seed is set by seed_sigma")
        else:
            own = "seed_gaussians", "seed_sigma", "profile", "intervals", "anatomy_error"
            self._forbid((*own, *UncertaintySettings.options()), "without estimate")
        if self.observation == "concentration" or (
            self.observation == "auto" and not self.levelled
        ):
            self._forbid(
                ("threshold", "core_threshold"), "unless the observation is a segmentation"
            )
        if self.core_threshold is not None and self.core_threshold <= self.threshold:
            raise InputError(f"core_threshold must be above threshold, which is {self.threshold:g}")
        if not self.diffuses:
            absent = ("diffusivity", "rho") if self.model == "basis" else ("diffusivity",)
            self._forbid([name for name in absent if getattr(self, name) != 0], "in this model")
        if not self.diffuses and (self.estimate or self.anisotropic_diffusivity):
            name = "estimate" if self.estimate else "anisotropic_diffusivity"
            raise InputError(f"{name} needs a model that diffuses, not {self.model}")

    def replaceable_forms(self) -> list[str]:
        return [
            *TUMOR_PARTS,
            *["reaction"] * (self.model != "basis"),
            *["diffusivity"] * self.diffuses,
        ]

    @property
    def levelled(self) -> bool:
        """Whether a mask is read as a level of the concentration unless `observation` says."""
        return self.estimate

    @property
    def diffuses(self) -> bool:
        return self.model in LAWS


@dataclass(frozen=True, kw_only=True)
class FitSettings(TumorSettings):
    """The tumor inversion in the patient's own anatomy."""
