"""From formulas to columns of covariates. A formula can compute, but cannot run arbitrary code."""

import ast
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import polars as pl

from sojourn.arrays import Floats
from sojourn.data.codes import encode, labels
from sojourn.data.frames import Role, column, columns, first_line, numbers, unreadable
from sojourn.data.times import on_axis
from sojourn.errors import DataError, listing, unknown

Covariates: TypeAlias = str | Sequence[Role]

INTERCEPT = "Intercept"
MOST_TERMS = 1000
_MATHS = (
    "log",
    "log2",
    "log10",
    "log1p",
    "exp",
    "sqrt",
    "abs",
    "sin",
    "cos",
    "floor",
    "ceil",
    "minimum",
    "maximum",
)
_CONTRASTS = ("treatment", "sum", "poly", "diff", "helmert")
_FUNCTIONS = {"C", "I", "Treatment", "center", "scale", "standardize", "poly", "bs", "cr", "cc", *_MATHS}
_FUNCTIONS |= {f"np.{name}" for name in _MATHS} | {f"contr.{name}" for name in _CONTRASTS}
_SYNTAX = (
    ast.Expression,
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.keyword,
    ast.List,
    ast.Tuple,
    ast.Constant,
    ast.Name,
)
_SYNTAX_TOO = (ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)


def sides(formula: object) -> tuple[str, str]:
    """The outcome and the right side of ``y ~ a + b``."""
    left, tilde, right = formula.partition("~") if isinstance(formula, str) else ("", "", "")
    if not (tilde and left.strip() and right.strip()):
        raise DataError(f"The formula must look like 'y ~ a + b', not {formula!r}.")
    return left.strip(), right.strip()


@dataclass(frozen=True)
class Matrix:
    """Named columns of numbers, and what is needed to make them again from new data."""

    names: list[str]
    values: list[Floats]
    coding: Any


class Terms:
    """The right side of a formula, or a list of columns. Text columns are categories."""

    def __init__(self, covariates: object, frame: pl.DataFrame, option: str) -> None:
        self.option, self.intercept = option, True
        self._formula: Any = None
        roles: Any = covariates
        if isinstance(covariates, str):
            known = {name.casefold() for name in frame.columns}
            parts = (
                [covariates]
                if covariates.casefold() in known
                else [part.strip() for part in covariates.strip().removeprefix("~").split("+")]
            )
            roles = [part.strip("`") for part in parts if part != "1"]
            if not all(role.casefold() in known or role.isidentifier() for role in roles):
                self._formula, roles = _parsed(covariates, known)
                self.intercept = any(str(term) == "1" for term in self._formula)
        self._roles = roles
        self.inputs = self.read(frame)
        """The columns that the terms are made from."""

    def read(self, frame: pl.DataFrame) -> pl.DataFrame:
        return columns(frame, self._roles, self.option)

    def matrix(self, inputs: pl.DataFrame, coding: Any = None) -> Matrix:
        """The columns, but for the intercept, from inputs with nothing missing. Pass a fit's `coding`
        to predict.
        """
        found = (
            _plain(inputs, coding, self.option)
            if self._formula is None
            else _general(self._formula, inputs, coding)
        )
        if len(found.names) > MOST_TERMS:
            raise DataError(f"The model has {len(found.names):,} terms; the limit is {MOST_TERMS:,}.")
        for name, values in zip(found.names, found.values, strict=True):
            if not np.isfinite(values.sum()) and (bad := np.count_nonzero(~np.isfinite(values))):
                raise DataError(f"The term {name!r} is infinite or undefined in {bad:,} of the rows.")
        return found


def _categories(series: pl.Series, option: str) -> list[str] | None:
    """The levels of a column of text, the reference first; None for numbers."""
    if series.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return None
    levels = labels(encode(series)[1])
    numeric = levels.str.replace(",", ".").cast(pl.Float64, strict=False).count()
    if series.dtype == pl.String and len(levels) > 12 and len(levels) > numeric > 0.8 * len(levels):
        # Numbers with a stray word among them would otherwise become a category for each number.
        raise unreadable(
            series,
            series.str.replace(",", ".").cast(pl.Float64, strict=False).is_null().arg_true(),
            option,
            "a number",
        )
    if len(levels) > MOST_TERMS:
        raise DataError(
            f"Column {series.name!r} is text with {len(levels):,} different values; the limit is "
            f"{MOST_TERMS:,}."
        )
    return levels.to_list()


def _numeric(series: pl.Series, option: str) -> Floats:
    return on_axis(series, option) if series.dtype.is_temporal() else numbers(series, option)


def _plain(inputs: pl.DataFrame, coding: Any, option: str) -> Matrix:
    coding = coding or {series.name: _categories(series, option) for series in inputs}
    names, values = [], []
    for series in inputs:
        if (levels := coding[series.name]) is None:
            names.append(series.name)
            values.append(_numeric(series, option))
            continue
        text = _known_levels(series, levels)
        # A category with one level is kept, to be refused as constant.
        for level in levels[1:] or levels:
            names.append(f"{series.name}[T.{level}]")
            values.append(numbers(text == level, option))
    return Matrix(names, values, coding)


def _known_levels(series: pl.Series, levels: list[str]) -> pl.Series:
    text = labels(series)
    for level in text.filter(~text.is_in(levels)).head(1):
        raise unknown(f"level of {series.name!r} called", level, levels)
    return text


def _parsed(text: str, known: set[str]) -> tuple[Any, list[str]]:
    """A formula that holds only what is allowed, and the columns that it uses."""
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    if (
        len(text) > 10_000
        or any(int(power) > 9 for power in re.findall(r"(?:\*\*|\^)[\s(]*(\d+)", text))
        or len(re.findall(r"\*|\^", text)) > 14
    ):
        raise DataError(
            "The formula is too large: it may have 10,000 characters, 14 signs * or ^, and powers up to 9."
        )
    outer = re.sub(r"`[^`]*`", "x", text)
    if "^" in re.sub(r"\)\s*\^", "", outer) or re.search(r"\w\s*\*\*", _outside_calls(outer)):
        raise DataError(
            f"In the formula {text!r}, write a power as I(x ** 2). (a + b) ** 2 is for interactions."
        )
    for call, advice in (("strata", "pass strata="), ("factor", "write C(x)"), ("cluster", "pass design=")):
        if re.search(rf"\b{call}\(", outer):
            raise DataError(f"A formula has no {call}(); {advice} instead.")
    try:
        formula = Formula(text)
    except (
        FormulaicError,
        SyntaxError,
        ValueError,
        TypeError,
        AttributeError,
        RecursionError,
        StopIteration,
    ) as error:
        raise DataError(f"The formula {text!r} cannot be read: {first_line(error)}") from error
    if not isinstance(formula, SimpleFormula):
        raise DataError(f"Only the right side of a formula is needed here, not {text!r}.")
    names: list[str] = []
    for factor in (factor for term in formula for factor in term.factors):
        if factor.eval_method.value != "literal":
            names += _variables(factor.expr) if factor.eval_method.value == "python" else [factor.expr]
    return formula, list(dict.fromkeys(names))


def _outside_calls(text: str) -> str:
    """A formula without what its brackets hold."""
    while (shorter := re.sub(r"\([^()]*\)", "#", text)) != text:
        text = shorter
    return text


def _variables(code: str) -> list[str]:
    """The columns in a piece of Python, which is refused unless it is arithmetic on allowed functions."""
    quoted = re.findall(r"`([^`]*)`", code)
    if "^" in re.sub(r"`[^`]*`", "", code):
        raise DataError(f"In {code!r}, write a power as ** and not as ^.")
    refusal = DataError(
        f"{code!r} is not allowed in a formula. It may hold columns, numbers, arithmetic, comparisons and "
        f"the functions {listing(sorted(name for name in _FUNCTIONS if '.' not in name), 40)}."
    )
    # A quoted name beside a string could be read one way here and another way when it is evaluated.
    if quoted and re.search(r"""['"\\#]""", code):
        raise refusal
    names = list(quoted)

    def visit(node: ast.AST) -> bool:
        """Check a node, and say whether it holds a column."""
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Attribute) and ast.unparse(node) in _FUNCTIONS:
            return False
        if isinstance(node, ast.Call) and ast.unparse(node.func) in _FUNCTIONS:
            children.remove(node.func)
            sizes = [
                *node.args[1:],
                *(keyword.value for keyword in node.keywords if keyword.arg in ("df", "degree")),
            ]
            if ast.unparse(node.func) in ("poly", "bs", "cr", "cc") and any(
                not isinstance(s, ast.Constant) or s.value not in range(50) for s in sizes
            ):
                raise refusal
        elif not isinstance(node, _SYNTAX + _SYNTAX_TOO):
            raise refusal
        if isinstance(node, ast.Name):
            names.extend([node.id] if node.id != "_quoted_" else [])
            return True
        holds = [visit(child) for child in children]
        # Powers and repeats of constants could take any amount of time or memory.
        if (
            isinstance(node, ast.BinOp)
            and not any(holds)
            and not isinstance(node.op, ast.Add | ast.Sub | ast.Div)
        ):
            raise refusal
        return any(holds)

    try:
        visit(ast.parse(re.sub(r"`[^`]*`", "_quoted_", code).strip(), mode="eval"))
    except (SyntaxError, RecursionError) as error:
        raise refusal from error
    return names


def _general(formula: Any, inputs: pl.DataFrame, coding: Any) -> Matrix:
    import pandas as pd

    specification, levels = coding or (
        formula,
        {series.name: _categories(series, "formula") for series in inputs},
    )
    data = pd.DataFrame(index=range(inputs.height))
    for series in inputs:
        if (own := levels[series.name]) is not None:
            data[series.name] = pd.Categorical(_known_levels(series, own).to_numpy(), categories=own)
        else:
            data[series.name] = (
                series.cast(pl.Int64).to_numpy() if series.dtype.is_integer() else _numeric(series, "formula")
            )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("error", module="formulaic", category=UserWarning)
            options = {} if coding else {"na_action": "ignore"}
            matrix = specification.get_model_matrix(
                data, context={name: getattr(np, name) for name in _MATHS}, **options
            )
    except Exception as error:
        raise DataError(f"The formula could not be evaluated: {first_line(error)}") from error
    names = [str(name) for name in matrix.columns if name != INTERCEPT]
    return Matrix(
        names,
        [np.ascontiguousarray(matrix[name], dtype=float) for name in names],
        (matrix.model_spec, levels),
    )


def outcome(frame: pl.DataFrame, text: str) -> pl.Series:
    """The left side of a formula: a column, or a function of columns."""
    name = text.strip("`")
    if name.isidentifier() or name.casefold() in {other.casefold() for other in frame.columns}:
        return column(frame, name, "formula")
    terms = Terms(f"0 + I({text})", frame, "formula")
    complete = terms.inputs.fill_nan(None).with_row_index("_row").drop_nulls()
    values = terms.matrix(complete.drop("_row")).values
    return pl.Series(text, np.full(frame.height, np.nan)).scatter(complete["_row"], values[-1])
