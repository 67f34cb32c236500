"""Settings as frozen dataclasses, from which flags, TOML files and result.json all derive."""

import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Self, Union, cast, get_args, get_origin, get_type_hints

from fem_sibia.errors import InputError


def option(
    default: Any,
    help: str,
    *,
    minimum: float | None = None,
    maximum: float | None = None,
    above: float | None = None,
    released: Mapping[int, Any] | None = None,
) -> Any:
    """Declare a setting. The bounds apply to a number, or to each number of a tuple.

    `released` has the default of each earlier format of result.json that had another.
    """
    details = {"help": help, "minimum": minimum, "maximum": maximum, "above": above}
    return field(default=default, metadata=details | {"released": released or {}})


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    known = list(known)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known)}"


@dataclass(frozen=True, kw_only=True)
class Option:
    """One setting, with its annotation taken apart."""

    name: str
    default: Any
    kind: type
    """bool, int, float or str: of the value, or of each item."""
    choices: tuple[Any, ...]
    many: bool
    optional: bool
    help: str = ""
    minimum: float | None = None
    maximum: float | None = None
    above: float | None = None
    released: Mapping[int, Any] = field(default_factory=dict)

    def validated(self, value: Any) -> Any:
        """`value` in this setting's own type, or an InputError."""
        if hasattr(value, "tolist"):  # NumPy's arrays and scalars
            value = value.tolist()
        # Neither TOML nor a flag has a null.
        if self.optional and value in (None, "none", ["none"]) and value not in self.choices:
            return None
        if not self.many:
            return self._item(value)
        items = value if isinstance(value, list | tuple) else [value]
        if not items and self.default:
            raise InputError(f"{self.name} needs at least one value")
        return tuple(self._item(item) for item in items)

    def _item(self, value: Any) -> Any:
        if self.choices:
            if value not in self.choices:
                hint = suggestion(str(value), map(str, self.choices))
                if str(value).lower().endswith(".py"):
                    hint = "a Python file is run only if --model names it on the command line"
                raise InputError(f"{self.name} cannot be {value!r}; {hint}")
            return self.choices[self.choices.index(value)]
        if self.kind in (bool, str):
            self._require(isinstance(value, self.kind), _KINDS[self.kind], value)
            return value
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        self._require(is_number and abs(value) < 1e308, _KINDS[self.kind], value)
        self._require(self.kind is float or value == math.floor(value), _KINDS[int], value)
        if self.minimum is not None:
            self._require(value >= self.minimum, f"at least {self.minimum:g}", value)
        if self.above is not None:
            self._require(value > self.above, f"above {self.above:g}", value)
        if self.maximum is not None:
            self._require(value <= self.maximum, f"at most {self.maximum:g}", value)
        return self.kind(value)

    def _require(self, holds: bool, wanted: str, value: Any) -> None:
        if not holds:
            raise InputError(f"{self.name} must be {wanted}, not {value!r}")


_KINDS = {bool: "true or false", int: "a whole number", float: "a finite number", str: "text"}


@cache
def _options(cls: type) -> dict[str, Option]:
    hints, options = get_type_hints(cls), {}
    for item in fields(cls):
        hint = hints[item.name]
        optional = get_origin(hint) in (Union, UnionType)
        if optional:
            (hint,) = (member for member in get_args(hint) if member is not NoneType)
        many = get_origin(hint) is tuple
        if many:
            hint = get_args(hint)[0]
        choices = get_args(hint) if get_origin(hint) is Literal else ()
        kind = type(choices[0]) if choices else hint
        if kind not in _KINDS:
            raise TypeError(f"{cls.__name__}.{item.name}: a setting cannot be of type {hint}")
        options[item.name] = Option(
            name=item.name,
            default=item.default,
            kind=kind,
            choices=choices,
            many=many,
            optional=optional,
            **item.metadata,
        )
    return options


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Base of each command's settings. Values are checked on construction.

    A subclass with rules that span several settings extends `__post_init__`.
    """

    def __post_init__(self) -> None:
        object.__setattr__(self, "_unused", set())
        for name, described in self.options().items():
            object.__setattr__(self, name, described.validated(getattr(self, name)))

    def _forbid(self, names: Iterable[str], when: str) -> None:
        """Refuse settings that were changed, but would be ignored.

        `as_dict` leaves them out, or a record would be refused once their default has changed.
        """
        for name in names:
            described, value = self.options()[name], getattr(self, name)
            if value not in (described.default, *described.released.values()):
                raise InputError(f"{name} has no effect {when}; leave it out")
            vars(self)["_unused"].add(name)

    @classmethod
    def require_instance(cls, given: object) -> None:
        if not isinstance(given, cls):
            name = cls.__name__
            remedy = f"{name}.from_dict(...)" if isinstance(given, Mapping) else f"{name}(...)"
            raise InputError(
                f"settings must be a {name}, not a {type(given).__name__}; give fem_sibia.{remedy}"
            )

    @classmethod
    def options(cls) -> dict[str, Option]:
        return _options(cast(type, cls))

    @classmethod
    def released(cls, version: int = 1) -> dict[str, Any]:
        """The defaults of a format that are no longer the defaults."""
        return {n: x.released[version] for n, x in cls.options().items() if version in x.released}

    @classmethod
    def validated(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Check each value on its own. A key may be spelt with hyphens, as its flag is."""
        options, checked = cls.options(), {}
        for key, value in values.items():
            name = key.replace("-", "_")
            if name not in options:
                if isinstance(value, Mapping):
                    raise InputError(f"unknown table [{key}]; put the settings at the top level")
                raise InputError(f"unknown setting '{key}'; {suggestion(name, options)}")
            if name in checked:
                raise InputError(f"{name} is set twice; keep one")
            checked[name] = options[name].validated(value)
        return checked

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Settings from names and values, such as those of `as_dict` or of a result.json."""
        return cls(**cls.validated(values))

    def as_dict(self) -> dict[str, Any]:
        """Every setting but those that the others put out of use, in the types of JSON."""
        values = {n: getattr(self, n) for n in self.options() if n not in vars(self)["_unused"]}
        return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}
