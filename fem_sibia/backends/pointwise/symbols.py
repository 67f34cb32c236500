"""The named inputs that pointwise forms are written in."""

import atexit
import hashlib
from collections.abc import Iterable
from functools import cache, lru_cache

import basix.ufl
import ufl
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

_LINEAR, _CONSTANT = (
    basix.ufl.element(*x) for x in (("P", "tetrahedron", 1), ("DG", "tetrahedron", 0))
)
DOMAIN = ufl.Mesh(basix.ufl.blocked_element(_LINEAR, (3,)))
"""UFL needs a mesh for every coefficient. No kernel reads this one."""
CONSTANTS = ufl.FunctionSpace(DOMAIN, _CONSTANT)
"""What FFCx is given in place of the symbols."""
# Symbols are linear functions, because UFL would silently drop the gradient of a constant one.
_SPACE = ufl.FunctionSpace(DOMAIN, _LINEAR)


@atexit.register
def _release_elements() -> None:
    """Basix reports a leak of any element that cached expressions still hold at the end."""
    for element in _LINEAR, _CONSTANT:
        vars(element).clear()


class Symbol(ufl.Coefficient):
    """A number at each point. Two symbols with one name are equal."""

    def __new__(cls, name: str) -> "Symbol":
        return super().__new__(cls, _SPACE)

    def __init__(self, name: str) -> None:
        # UFL sorts operands by this count, so every process builds the same expression.
        super().__init__(_SPACE, int(hashlib.sha256(name.encode()).hexdigest()[:12], 16))
        self.name = name

    def __str__(self) -> str:
        return self.name


symbol = cache(Symbol)


def symbols(names: str | Iterable[str]) -> list[Symbol]:
    """One symbol for each name, or for each word of a text."""
    return [symbol(name) for name in (names.split() if isinstance(names, str) else names)]


def names_in(*expressions: Expr | float) -> list[str]:
    """The sorted names of the symbols that the expressions depend on."""
    return sorted(set().union(*(_names_in(ufl.as_ufl(x)) for x in expressions)))


@lru_cache(1024)
def _names_in(expression: Expr) -> frozenset[str]:
    return frozenset(x.name for x in unique_pre_traversal(expression) if isinstance(x, Symbol))


PLACE = ufl.as_vector(symbols("_x _y _z"))
"""The point itself, in RAS millimetres."""
