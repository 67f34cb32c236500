"""A model in UFL: its species, parameters, images and observations."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Real
from pathlib import Path
from typing import Any, Literal, get_args

from fem_sibia.errors import InputError

Law = Literal["reaction-diffusion", "gompertz", "allee", "necrosis"]
"""The built-in growth laws."""
LAWS = get_args(Law)
MODEL_HELP = "the growth law, or on the command line a Python file that defines `forms`"

GROWTH_FORMS = ("reaction", "diffusivity", "species", "elasticity")
"""Those that a simulated tumor depends on, and that no parameter file can hold."""
TUMOR_PARTS = ("species", "parameters", "images", "observations")
LABELS = ("tumor", "core", "necrosis")
"""The parts of a segmentation that an observation may take as its data."""
_ASSEMBLED = ("flux", "regulariser")
_RESERVED = {"c", "x", "t", "wm", "gm", "rho", "k", "seed", "radiosensitivity", "kill_rate"}
_RESERVED |= {"threshold", "core_threshold", "sharpness", "model", "data", "total_diffusivity"}
_RESERVED |= {"log_rho", "log_k", "log_speed", "log_length", "log_radiosensitivity"}
_RESERVED |= {"log_kill_rate", "tissue", "seed_shifts", "seed_log_weights", "seed_weights"}

Function = Callable[..., Any]


@dataclass(frozen=True)
class Parameter:
    """An unknown of a model, which is fitted whenever ρ and k are.

    Attributes:
        value: Where a fit starts, and the value in a run that fits no rates.
        bounds: The least and the greatest value. Either may be infinite.
        prior: The standard deviation of a normal prior around `value`, or a function from the
            parameter to its negative log-density. That is added to the objective. The function of
            a field may take its gradient, and is integrated in cubic millimetres.
        spacing: Makes the parameter a trilinear field, with a vertex every so many millimetres.
    """

    value: float
    bounds: tuple[float, float] = field(default=(-math.inf, math.inf), kw_only=True)
    prior: float | Function | None = field(default=None, kw_only=True)
    spacing: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not _is_finite(self.value):
            raise InputError(f"a parameter's value must be a finite number, not {self.value!r}")
        ends = list(self.bounds) if hasattr(self.bounds, "__iter__") else []
        if len(ends) != 2 or not all(isinstance(x, Real) for x in ends) or not ends[0] < ends[1]:
            raise InputError(
                f"a parameter's bounds must be two rising numbers, not {self.bounds!r}; to hold it "
                "fixed, give a plain number in place of the Parameter"
            )
        if not ends[0] <= self.value <= ends[1]:
            raise InputError(f"the value {self.value:g} lies outside its bounds {self.bounds}")
        if not (self.prior is None or callable(self.prior) or _is_positive(self.prior)):
            raise InputError("a prior must be a standard deviation above 0, or a function")
        if not (self.spacing is None or (_is_finite(self.spacing) and self.spacing >= 2)):
            raise InputError(f"a field's spacing must be at least 2 mm, not {self.spacing!r}")


@dataclass(frozen=True, kw_only=True)
class Species:
    """One unknown u of a system, with ∂u/∂t = div(kK∇u) + ρf.

    Attributes:
        reaction: The function f, or None for no reaction.
        diffusivity: The function K, or a multiple of the tissues' own. With 0, u does not move.
        initial: The function that gives u at time 0. Its argument `seed` is the sum of Gaussians.
            By default the first species of cells is the seed, and all others are 0.
        cells: Whether it counts towards the tumor's concentration c, and is killed by treatments.
            A nutrient does not.
    """

    reaction: Function | None = None
    diffusivity: Function | float = 1.0
    initial: Function | None = None
    cells: bool = True

    def __post_init__(self) -> None:
        _require_functions(self, ("reaction", "initial"))
        given = self.diffusivity
        if not (callable(given) or (_is_finite(given) and given >= 0)):
            raise InputError("a species' diffusivity must be a function, or a number of at least 0")


@dataclass(frozen=True, eq=False)
class Observation:
    """Data that the model is fitted to. It adds ∫ weight · mask · noise(expression, data) dx.

    Attributes:
        expression: The function that predicts the data from the state.
        data: An image in the scan's space, as a path or from nibabel. Or the name of a part of the
            segmentation: "tumor", "core" or "necrosis".
        mask: An image of where the data count, from 0 to 1. By default that is all of the tissue.
        noise: The standard deviation of Gaussian noise, in the data's unit. Or a function of
            `model` and `data` that returns the negative log-likelihood.
        weight: A factor on the term. Our outlines have 1, and a noise of 1.
        standardise: Whether both sides are first brought to the mean 0 and the variance 1 under
            the mask, for data whose scale and background are unknown. The expression should then
            be of order 1.
        time: When the data were taken, if before the scan. In a forecast it is in days from the
            first visit, and otherwise a share of the tumor's age.
    """

    expression: Function
    data: Any
    mask: Any = field(default=None, kw_only=True)
    noise: float | Function = field(default=1.0, kw_only=True)
    weight: float = field(default=1.0, kw_only=True)
    standardise: bool = field(default=False, kw_only=True)
    time: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.expression):
            raise InputError("an observation's expression must be a function that returns UFL")
        if not (callable(self.noise) or _is_positive(self.noise)):
            raise InputError("an observation's noise must be a number above 0, or a function")
        if not _is_positive(self.weight) or not (self.time is None or _is_positive(self.time)):
            raise InputError("an observation's weight and time must be numbers above 0")
        if self.label and self.time:
            raise InputError(f"the segmentation's {self.label} has the scan's time; leave out time")

    @property
    def label(self) -> str | None:
        """The part of the segmentation that is the data, if one is."""
        return self.data if isinstance(self.data, str) and self.data in LABELS else None


@dataclass(frozen=True, kw_only=True, eq=False)
class Forms:
    """A model, as functions from UFL to UFL. Whatever is left out is ours, from `forms/`.

    The functions of a tumor take their arguments by name: any species, parameter or image, the
    concentration `c`, the place `x` in RAS millimetres, the time `t`, the tissues `wm` and `gm`,
    our own K as `tissue`, and the scales `rho` and `k`. UFL takes every derivative.

    Attributes:
        reaction: f in ∂c/∂t = div(kK∇c) + ρf. It must be 0 at c = 0. Ours is c(1 − c).
        diffusivity: K, a number or a 3 × 3 tensor in RAS.
        species: In place of those two, a `Species` for each name.
        parameters: A `Parameter` for each name, or a number that is held fixed.
        images: An image in the scan's space for each name, as a path or from nibabel.
        observations: An `Observation` for each name. They join ours, which are "tumor", "core" and
            "pet". The same name replaces one of those, and None removes it.
        elasticity: (ε, μ, λ) → the stress, from a symmetric positive law that is linear in ε.
        flux: (φ, v, n) → the flux of an image through a facet, along n("+"). It is linear in φ.
        misfit: (a, b) → the density of the misfit of two images, or of two maps of one tissue.
        regulariser: v → the density that β_v weighs. Ours is ½|∇v|². The components of v are
            along the axes of the solver's box.
    """

    reaction: Function | None = None
    diffusivity: Function | None = None
    species: Mapping[str, Species] = field(default_factory=dict)
    parameters: Mapping[str, Parameter | float] = field(default_factory=dict)
    images: Mapping[str, Any] = field(default_factory=dict)
    observations: Mapping[str, Observation | None] = field(default_factory=dict)
    flux: Function | None = None
    misfit: Function | None = None
    regulariser: Function | None = None
    elasticity: Function | None = None
    source: Path | None = field(default=None, repr=False)
    """The file that `--model` has read them from."""

    def __post_init__(self) -> None:
        _require_functions(self, [name for name in _PARTS if name not in TUMOR_PARTS])
        kinds: dict[str, Any] = {"species": Species, "parameters": (Parameter, Real)}
        kinds |= {"images": object, "observations": (Observation, type(None))}
        for part, kind in kinds.items():
            given, wanted = getattr(self, part), _WANTED[part]
            if not (
                isinstance(given, Mapping) and all(isinstance(x, kind) for x in given.values())
            ):
                raise InputError(f"{part} must be a dict with {wanted} for each name")
        if self.species and (self.reaction or self.diffusivity):
            raise InputError("with species, give each Species its own reaction and diffusivity")
        if self.species and not any(x.cells for x in self.species.values()):
            raise InputError("at least one species must be the tumor's cells")
        names = [*self.species, *self.parameters, *self.images]
        for name in [*names, *self.observations]:
            if not (isinstance(name, str) and name.isidentifier() and name[0] != "_"):
                raise InputError(f"{name!r} cannot be a name; use one like theta or cell_density")
        for name in names:
            is_only_species = name == "c" and list(self.species) == ["c"]
            if names.count(name) > 1 or (name in _RESERVED and not is_only_species):
                raise InputError(f"the name {name} has another meaning already; choose another")

    @property
    def given(self) -> list[str]:
        """The names of the parts that are not ours."""
        return [name for name in _PARTS if getattr(self, name)]

    @property
    def free(self) -> dict[str, Parameter]:
        """The parameters that can be fitted."""
        return {name: x for name, x in self.parameters.items() if isinstance(x, Parameter)}

    def described(self) -> dict[str, list[str]]:
        """For a run's metadata, which cannot hold the functions themselves."""
        return {"forms": self.given} if self.given else {}

    def require_use(self, used: Sequence[str], assembled: bool) -> None:
        """Refuse the parts that a run would ignore."""
        for name in self.given:
            if name not in used:
                raise InputError(f"your {name} would have no effect in this run; leave it out")
            if name in _ASSEMBLED and not assembled:
                raise InputError(
                    f"the matrix-free kernels cannot follow your {name}; set backend to hexahedra "
                    "or tetrahedra, where DOLFINx assembles it"
                )


_PARTS = [item.name for item in fields(Forms) if item.name != "source"]
_WANTED = {
    "species": "a fem_sibia.Species",
    "parameters": "a fem_sibia.Parameter or a number",
    "images": "a path or a nibabel image",
    "observations": "a fem_sibia.Observation or None",
}


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _is_positive(value: Any) -> bool:
    return _is_finite(value) and value > 0


def _require_functions(owner: object, names: Sequence[str]) -> None:
    for name in names:
        if (given := getattr(owner, name)) is not None and not callable(given):
            raise InputError(f"{name} must be a function that returns a UFL expression")
