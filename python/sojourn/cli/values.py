"""From text on the command line, or values in an analysis file, to the values that a function takes.

The function's annotations say which kinds of value it accepts. Nothing is ever evaluated as code.
"""

import collections.abc as abc
import dataclasses
import datetime as dt
import inspect
import math
import re
import tomllib
import types
import typing
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

from sojourn.data.times import MOST_POINTS
from sojourn.errors import DataError, unknown

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
_RANGE = re.compile(rf"({_NUMBER}):({_NUMBER})(?::({_NUMBER}))?")
_SEQUENCES = (list, tuple, abc.Sequence, abc.Iterable)


def hints(function: Callable[..., Any]) -> dict[str, Any]:
    """A function's or a class's annotations; none if they cannot be resolved."""
    try:
        return typing.get_type_hints(function.__init__ if inspect.isclass(function) else function)
    except (NameError, TypeError):
        return {}


@dataclasses.dataclass(frozen=True)
class Accepts:
    """The kinds of value that an annotation allows."""

    kinds: tuple[Any, ...]

    @classmethod
    def of(cls, *annotations: Any) -> "Accepts":
        kinds: list[Any] = []
        for hint in annotations:
            origin, arguments = typing.get_origin(hint), typing.get_args(hint)
            if origin in (typing.Union, types.UnionType):
                kinds += cls.of(*arguments).kinds
            elif origin is typing.Literal:
                kinds += [type(value) for value in arguments]
            elif hint not in (type(None), Ellipsis):
                kinds.append(hint)
        return cls(tuple(kinds))

    def has(self, *scalars: type) -> bool:
        return any(kind in (*scalars, Any, object) for kind in self.kinds)

    def inside(self, containers: tuple[Any, ...]) -> "Accepts | None":
        """What the elements of a sequence, or the values of a mapping, may be."""
        found = [kind for kind in self.kinds if (typing.get_origin(kind) or kind) in containers]
        if found or Any in self.kinds:
            elements = [
                (typing.get_args(kind) or (Any,))[-1 if containers != _SEQUENCES else 0] for kind in found
            ]
            return Accepts.of(*elements or [Any])
        return None

    @property
    def items(self) -> "Accepts | None":
        return self.inside(_SEQUENCES)

    @property
    def values(self) -> "Accepts | None":
        return self.inside((dict, abc.Mapping))


def convert(value: Any, accepts: Accepts) -> Any:
    """A value in the form that is accepted. What cannot be put in that form is left for the function to
    refuse.
    """
    if isinstance(value, Mapping):
        for kind in accepts.kinds:
            if accepts.values is None and isinstance(kind, type) and dataclasses.is_dataclass(kind):
                return call(kind, value, kind.__name__)
        return {key: convert(inner, accepts.values or Accepts.of(Any)) for key, inner in value.items()}
    if isinstance(value, list):
        items = accepts.items or Accepts.of(Any)
        return [
            x
            for item in value
            for x in (_expand(item, items) if isinstance(item, str) else [convert(item, items)])
        ]
    if not isinstance(value, str):
        return value
    if value[:1] in ("[", "{") and accepts.kinds != (str,):
        try:
            return convert(tomllib.loads(f"value = {value}")["value"], accepts)
        except tomllib.TOMLDecodeError as error:
            raise DataError(f"{value!r} is not a valid list or table: {error}.") from error
    formula = accepts.has(str) and any(mark in value for mark in "(~")
    if accepts.items is not None and not formula:
        listed = [x for part in value.split(",") for x in _expand(part.strip(), accepts.items)]
        if len(listed) > 1 or not accepts.has(str, float, int):
            return listed
    return _scalar(value, accepts)


def from_flags(texts: list[str], accepts: Accepts, flag: str) -> Any:
    """The value of a flag that may be repeated. ``key=value`` and ``key:key=value`` make mappings."""
    structured = accepts.values is not None or any(dataclasses.is_dataclass(kind) for kind in accepts.kinds)
    pairs = [re.fullmatch(r"([^=\[{~(]+)=(.*)", text) for text in texts]
    if structured and all(pairs):
        nested: dict[str, Any] = {}
        for pair in filter(None, pairs):
            *outer, last = [key.strip() for key in pair[1].split(":")]
            place = nested
            for key in outer:
                place = place.setdefault(key, {}) if isinstance(place, dict) else place
            if not isinstance(place, dict) or last in place:
                raise DataError(f"{flag} is given twice for {pair[1]!r}.")
            place[last] = pair[2].strip()
        return nested
    if (
        structured
        and accepts.items is None
        and not accepts.has(str, float, int)
        and not texts[0].startswith("{")
    ):
        raise DataError(
            f"{flag} takes NAME=VALUE, not {next(t for t, p in zip(texts, pairs, strict=True) if not p)!r}."
        )
    if len(texts) > 1 and accepts.items is None:
        raise DataError(f"{flag} is given more than once.{' For several, write NAME=VALUE.' * structured}")
    return texts[0] if len(texts) == 1 else [part.strip() for text in texts for part in text.split(",")]


def _scalar(text: str, accepts: Accepts) -> Any:
    if (
        accepts.has(float, int)
        and re.fullmatch(rf"{_NUMBER}|[-+]?[iI]nf", text)
        and not (accepts.has(str) and re.match(r"0\d", text))
    ):
        return int(text) if re.fullmatch(r"[-+]?\d{1,20}", text) else float(text)
    if dt.date in accepts.kinds and re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        try:
            return dt.date.fromisoformat(text)
        except ValueError as error:
            raise DataError(f"{text!r} is not a date: {error}.") from error
    return text.lower() == "true" if bool in accepts.kinds and text.lower() in ("true", "false") else text


def _expand(text: str, accepts: Accepts) -> list[Any]:
    """One item, or the numbers of ``start:stop:step``, which include the stop."""
    match = _RANGE.fullmatch(text) if accepts.has(float, int) else None
    if match is None:
        return [_scalar(text, accepts)]
    start, stop, step = (Decimal(part or 1) for part in match.groups())
    if step <= 0 or stop < start:
        raise DataError(
            f"The range {text!r} must be start:stop:step, with a stop above the start and a positive step."
        )
    if (steps := math.ceil((stop - start) / step)) > MOST_POINTS // 20:
        raise DataError(
            f"The range {text!r} has {steps:,} steps, which is too large: the limit is {MOST_POINTS // 20:,}."
        )
    return [float(start + i * step) for i in range(steps)] + [float(stop)]


def arguments(
    function: Callable[..., Any],
    given: Mapping[str, Any],
    what: str,
    skip: int = 0,
    ready: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Keyword arguments for a function, after its first `skip`. Unknown and absent ones are errors.

    Those that are `ready` need no conversion.
    """
    ready = dict(ready or {})
    listed = list(inspect.signature(function).parameters.values())[skip:]
    parameters = {p.name: p for p in listed if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    for name in given.keys() - parameters.keys():
        raise unknown(f"option of {what} called", name, parameters)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in (*given, *ready):
            raise DataError(f"{what} needs {name}= to be given.")
    annotations = hints(function)
    return ready | {
        name: convert(value, Accepts.of(annotations.get(name, Any))) for name, value in given.items()
    }


def call(function: Callable[..., Any], given: Mapping[str, Any], what: str, *first: object) -> Any:
    return function(*first, **arguments(function, given, what, len(first)))
