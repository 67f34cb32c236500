"""The growth law of a `Forms`, as UFL expressions of named symbols."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from fem_sibia.backends.pointwise.binding import traced
from fem_sibia.backends.pointwise.kernel import Kernel, derivative
from fem_sibia.backends.pointwise.symbols import PLACE, names_in, symbol, symbols
from fem_sibia.forms import growth, treatment
from fem_sibia.settings.forms import Forms, Species

SCALES = ("rho", "k")
SENSITIVITIES = ("radiosensitivity", "kill_rate")
FIBRES = [f"_fibres_{n}" for n in range(6)]
"""The symbols of a fibre tensor in RAS: xx, yy, zz, xy, xz and yz."""
AXES = [f"_axes_{n}" for n in range(9)]
"""The symbols of the matrix whose columns are the box's axes."""
_TINY = 1e-32
"""Added to each species, so that a law such as c(1 − c^θ) has derivatives where there is none."""
_SPARSE = 1e-12
"""Where the growth of sparse cells is taken. At less, its derivatives overflow single precision."""


class GrowthLaw:
    """∂u/∂t = div(kK∇u) + ρ ρ₀(x) f for each species u, with its start and its treatments.

    Symbols that begin with an underscore are the solver's own.
    """

    def __init__(self, forms: Forms) -> None:
        ours = Species(
            reaction=forms.reaction or growth.logistic, diffusivity=forms.diffusivity or 1
        )
        species = dict(forms.species) or {"c": ours}
        self.species, self.forms = tuple(species), forms
        self.cells = np.array([x.cells for x in species.values()])
        """Which species are the tumor's cells."""
        self._declared = [*species, *forms.parameters, *forms.images]
        names = [*self._declared, "t", "wm", "gm", *SCALES]
        self._known: dict[str, Any] = {name: symbol(name) for name in names}
        self._known |= {"x": PLACE, "c": sum(symbol(n) for n, x in species.items() if x.cells)}
        self._known["tissue"] = growth.by_tissue(*symbols("wm gm _grey_diffusion"))
        self._traced: dict[Any, tuple[Any, Expr]] = {}
        self._of = {name: f" of {name}" * (len(species) > 1) for name in species}
        self.reactions = [self._reaction(*pair) for pair in species.items()]
        """f for each species."""
        self.diffusivities = [self._diffusivity(*pair) for pair in species.items()]
        """K for each species, or None if it does not move."""
        self.initial = [self._initial(*pair) for pair in species.items()]

    @property
    def concentration(self) -> Expr:
        return self._known["c"]

    @property
    def expressions(self) -> list[Expr]:
        """All that the caller's functions, or ours in their place, have returned."""
        return [*self.reactions, *self.initial, *(k for k in self.diffusivities if k is not None)]

    def traced(self, function: Callable[..., Any], what: str, **more: Any) -> Expr:
        """The expression of a function of the state, which may take `more` arguments."""
        # An objective is recorded many times. The function is kept so that its id stays its own.
        if (key := (id(function), *more.items())) not in self._traced:
            self._traced[key] = function, traced(function, what, self._known | more, self._declared)
        return self._traced[key][1]

    def coefficients(self, *expressions: Expr) -> tuple[str, ...]:
        """The names in some expressions by which a solve may be differentiated."""
        varying = {*SCALES, *SENSITIVITIES, *self.forms.free}
        return tuple(name for name in names_in(*expressions) if name in varying)

    def describe(self, part: str, species: str) -> str:
        """A part of the law, as an error names it."""
        return f"your {part}{self._of[species]}"

    def probes(self, times: Iterable[float]) -> Iterator[dict[str, float]]:
        """The states at which the law is checked: no cells, and each species at ½ and at 1."""
        empty = dict(zip(self.species, np.where(self.cells, 0.0, 1.0), strict=True))
        for time in times:
            yield empty | {"t": time}
            for name, is_cells in zip(self.species, self.cells, strict=True):
                for value in (0.5, float(is_cells)):
                    yield empty | {"t": time, name: value}

    @cached_property
    def rates(self) -> Kernel:
        """Each species' f, and then a slope for each.

        That is the eighth root of its row's norm in the Jacobian's eighth power. The largest is
        a little above the Jacobian's spectral radius.
        """
        lifted = {u: u + _TINY for u in symbols(self.species)}
        rows: Any = [
            [ufl.replace(derivative(f, u), lifted) for u in lifted] for f in self.reactions
        ]
        for _ in range(3):
            columns = list(zip(*rows, strict=True))
            rows = [[sum(map(operator.mul, x, y)) for y in columns] for x in rows]
        return Kernel.of(*self.reactions, *(sum(map(abs, row)) ** 0.125 for row in rows))

    @cached_property
    def reaction_step(self) -> Kernel:
        """The state after a step of the classical Runge–Kutta method, from `_start` for `_dt`.

        Sparse cells set a front's speed, so the next two terms of their exponential growth are
        added. Diffusion leaves ripples below zero, where a law need not be defined. They grow as
        sparse cells do, which keeps the step differentiable at zero.
        """
        state, (rate, rho, start, dt, t) = symbols(self.species), symbols("_rate rho _start _dt t")
        h, first = rate * (rho * dt), [ufl.conditional(ufl.lt(u, 0), 0, u) + _TINY for u in state]

        def at(expression: Expr, values: Sequence[Expr], share: float) -> Expr:
            mapping = dict(zip(state, values, strict=True)) | {t: start + share * dt}
            return ufl.replace(expression, mapping)

        stages = [[at(f, first, 0) for f in self.reactions]]
        for share in (0.5, 0.5, 1):
            values = [u + share * h * f for u, f in zip(first, stages[-1], strict=True)]
            stages.append([at(f, values, share) for f in self.reactions])
        after = []
        for n, (u, (a, b, c, d)) in enumerate(zip(state, zip(*stages, strict=True), strict=True)):
            sparse = [*first[:n], ufl.as_ufl(_SPARSE), *first[n + 1 :]]
            z = h * at(derivative(self.reactions[n], u), sparse, 0.5)
            gain = 1 + z * (1 + z / 2 * (1 + z / 3 * (1 + z / 4)))
            step = first[n] + h / 6 * (a * (1 + z**4 * (1 / 20 + z / 120)) + 2 * (b + c) + d)
            step += gain * ufl.conditional(ufl.lt(u, 0), u, 0)
            after.append(ufl.conditional(ufl.gt(rate, 0), step, u))
        return Kernel.of(*after)

    @cached_property
    def rate(self) -> Expr:
        """ρ₀(x)."""
        return _in_tissue(growth.by_tissue(*symbols("wm gm _grey_growth")))

    def conductivities(self, fibres: bool) -> list[Expr | None]:
        """K along the box's axes, of which the share `_share` follows any fibres."""
        xx, yy, zz, xy, xz, yz = symbols(FIBRES)
        tensor = ufl.as_matrix([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
        axes, share = ufl.as_matrix([symbols(AXES[n : n + 3]) for n in (0, 3, 6)]), symbol("_share")
        positive = {u: ufl.conditional(ufl.lt(u, 0), 0, u) + _TINY for u in symbols(self.species)}
        found: list[Expr | None] = []
        for k, given in zip(self.diffusivities, self._mobilities, strict=True):
            if k is not None:
                k = growth.diffusivity((1 - share) * k, given * share, tensor) if fibres else k
                k = _in_tissue(ufl.replace(k, positive))
            found.append(ufl.sym(axes.T * k * axes) if k is not None and k.ufl_shape else k)
        return found

    @cached_property
    def start(self) -> list[Expr]:
        """The state at time 0, from the symbol `seed`."""
        return [_in_tissue(u) for u in self.initial]

    @cached_property
    def treated(self) -> list[Expr]:
        """The state after a treatment."""
        alpha, kappa = symbols(SENSITIVITIES)
        dose, fractions, days, cavity = symbols("_dose _fractions _days _cavity")
        left = treatment.survival(alpha, dose, fractions, kappa, days)
        return [treatment.resection(u, cavity) for u in self.thinned(left, symbol("_quiescence"))]

    def thinned(self, share: Expr, quiescence: Expr) -> list[Expr]:
        """The state of which that `share` of sparse cells is left."""
        left = treatment.surviving(share, self.concentration, quiescence)
        pairs = zip(symbols(self.species), self.cells, strict=True)
        return [u * left if cells else u for u, cells in pairs]

    @property
    def _mobilities(self) -> list[float]:
        """The factor of the fibres' part of K, for each species."""
        given = [x.diffusivity for x in self.forms.species.values()] or [1.0]
        return [1.0 if callable(x) else x for x in given]

    def _call(self, part: str, name: str, function: Callable[..., Any], **how: Any) -> Expr:
        how = how | {"positional": ()} if self.forms.species else how
        return traced(function, self.describe(part, name), self._known, self._declared, **how)

    def _reaction(self, name: str, species: Species) -> Expr:
        if species.reaction is None:
            return ufl.zero()
        return self._call("reaction", name, species.reaction, positional=["c"])

    def _diffusivity(self, name: str, species: Species) -> Expr | None:
        if callable(given := species.diffusivity):
            how: Mapping[str, Any] = {"positional": ["wm", "gm", "x"], "shapes": [(), (3, 3)]}
            return self._call("diffusivity", name, given, **how)
        return given * self._known["tissue"] if given else None

    def _initial(self, name: str, species: Species) -> Expr:
        seed = symbol("seed")
        if species.initial is None:
            return seed if name == self.species[self.cells.argmax()] else ufl.zero()
        known = {n: x for n, x in self._known.items() if n not in (*self.species, "c", "t")}
        what = self.describe("initial state", name)
        return traced(species.initial, what, known | {"seed": seed}, self._declared)


def _in_tissue(expression: Expr) -> Expr:
    """Zero outside the tissue, even where the expression is not finite."""
    if isinstance(expression, ufl.classes.Zero):
        return expression
    return ufl.conditional(ufl.gt(symbol("_inside"), 0), expression, 0 * expression)
