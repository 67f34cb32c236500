"""A caller's own UFL, in place of parts of ours."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fem_sibia.errors import InputError

GROWTH_FORMS = ("reaction", "diffusivity", "elasticity")
_ASSEMBLED = ("reaction", "flux", "misfit", "regulariser")


@dataclass(frozen=True, kw_only=True)
class Forms:
    """Functions that take UFL expressions and return one. Lengths are in millimetres.

    Vectors and tensors have their components along the axes of the solver's box. UFL takes every
    derivative.
    """

    reaction: Callable[..., Any] | None = None
    """c → f, in ∂c/∂t = div(k∇c) + ρf. It must be 0 at c = 0. Ours is c(1 − c).

    It may have further parameters called x, for the place in RAS, and t, for the time.
    """
    diffusivity: Callable[[Any, Any, Any], Any] | None = None
    """(wm, gm, x) → k over k₀: a number or a 3 × 3 tensor. x and the tensor are in RAS."""
    flux: Callable[[Any, Any, Any], Any] | None = None
    """(φ, v, n) → the flux of an image through a facet, along n("+"). It must be linear in φ."""
    misfit: Callable[[Any, Any], Any] | None = None
    """(a, b) → the density of the misfit of two images, or of two maps of one tissue."""
    regulariser: Callable[[Any], Any] | None = None
    """v → the density that β_v weighs. Ours is ½|∇v|²."""
    elasticity: Callable[[Any, Any, Any], Any] | None = None
    """(ε, μ, λ) → the stress, from a symmetric positive law that is linear in the strain ε."""

    def __post_init__(self) -> None:
        for name in self.given:
            if not callable(getattr(self, name)):
                raise InputError(f"{name} must be a function that returns a UFL expression")

    @property
    def given(self) -> list[str]:
        return [name for name, function in vars(self).items() if function is not None]

    def described(self) -> dict[str, list[str]]:
        """For a run's record, which cannot hold the functions themselves."""
        return {"forms": self.given} if self.given else {}

    def require_use(self, used: list[str], assembled: bool) -> None:
        """Refuse those that would be ignored."""
        for name in self.given:
            if name not in used:
                raise InputError(f"your {name} would have no effect in this run; leave it out")
            if name in _ASSEMBLED and not assembled:
                raise InputError(
                    f"the matrix-free kernels cannot follow your {name}; set backend to hexahedra "
                    "or tetrahedra, where DOLFINx assembles it"
                )
