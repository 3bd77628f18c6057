"""Arithmetic on bands. A formula is parsed into a tree that only this module walks, so it is never run as code."""

import ast
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from fusion_core.errors import FusionError

MOST_CHARACTERS, MOST_DEPTH = 500, 32

_SIGNS: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_FUNCTIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
_ADVICE = "Use band names, numbers, brackets and + - * / **, as in ratio=nir / red."
_LARGEST_NUMBER = 1e30

Span = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)


class Operation(NamedTuple):
    sign: str
    left: "Term"
    right: "Term"


Term = Operation | str | float
"""An operation, the name of a band, or a number."""


def parse_formula(text: str) -> Term:
    """The tree of a formula, with names in lower case. Anything but arithmetic is a FusionError."""
    if len(text) > MOST_CHARACTERS:
        raise FusionError(f"The formula has {len(text):,} characters, and the limit is {MOST_CHARACTERS}. Shorten it.")
    plain = " ".join(text.translate(str.maketrans("−–×÷", "--*/")).split())
    tree = None
    with suppress(SyntaxError, ValueError, RecursionError, MemoryError), warnings.catch_warnings(action="ignore"):
        tree = ast.parse(plain, mode="eval").body
    # Python would take all after a # for a comment.
    if tree is None or "#" in plain:
        raise FusionError(f"The formula {plain!r:.80} cannot be read. {_ADVICE}")
    return _term(tree, 0)


def _term(node: ast.expr, depth: int) -> Term:
    if depth > MOST_DEPTH:
        raise FusionError(f"The formula is more than {MOST_DEPTH} operations deep. Simplify it.")
    match node:
        case ast.Name(name):
            return name.lower()
        case ast.Constant(int() | float() as number) if not isinstance(number, bool):
            if abs(number) > _LARGEST_NUMBER:
                raise FusionError(f"The formula holds a number above {_LARGEST_NUMBER:g}. Use a smaller one.")
            return float(number)
        case ast.UnaryOp(ast.UAdd(), operand):
            return _term(operand, depth + 1)
        case ast.UnaryOp(ast.USub(), operand):
            return Operation("*", -1.0, _term(operand, depth + 1))
        case ast.BinOp(left, operator, right) if type(operator) in _SIGNS:
            return Operation(_SIGNS[type(operator)], _term(left, depth + 1), _term(right, depth + 1))
        case ast.BinOp(_, ast.BitXor(), _):
            raise FusionError("The formula holds a ^. Write a power with **, as in nir ** 2.")
    raise FusionError(f"The formula is not arithmetic from its character {node.col_offset + 1} on. {_ADVICE}")


def names_in(term: Term) -> tuple[str, ...]:
    """The bands of a formula, in the order in which they first appear."""
    if isinstance(term, Operation):
        return tuple(dict.fromkeys(names_in(term.left) + names_in(term.right)))
    return (term,) if isinstance(term, str) else ()


def evaluate(term: Term, bands: Mapping[str, Any]) -> Any:
    """The formula's values in float32. They are NaN or infinite where the arithmetic has no answer."""
    if isinstance(term, Operation):
        with np.errstate(all="ignore"):
            return _FUNCTIONS[term.sign](evaluate(term.left, bands), evaluate(term.right, bands))
    return bands[term] if isinstance(term, str) else np.float32(term)


def is_linear(term: Term) -> bool:
    """Whether the formula is a weighted sum of bands and a constant."""
    if not isinstance(term, Operation) or not names_in(term):
        return True
    left, right = names_in(term.left), names_in(term.right)
    keeps_linear = {"+": True, "-": True, "*": not (left and right), "/": not right, "**": False}[term.sign]
    return keeps_linear and is_linear(term.left) and is_linear(term.right)


def normalised_difference(term: Term) -> tuple[str, str] | None:
    """The bands a and b, if the formula is (a - b) / (a + b)."""
    match term:
        case Operation("/", Operation("-", str(first), str(second)), Operation("+", left, right)):
            return (first, second) if {first, second} == {left, right} else None
    return None


def span_of(term: Term, spans: Mapping[str, Span]) -> Span:
    """Limits that the formula cannot pass while each band keeps to its span, by interval arithmetic."""
    if not isinstance(term, Operation):
        return spans[term] if isinstance(term, str) else (term, term)
    left, right = span_of(term.left, spans), span_of(term.right, spans)
    if UNBOUNDED in (left, right) or (term.sign == "/" and right[0] <= 0 <= right[1]):
        return UNBOUNDED
    # Each operation is monotone in both arguments, except that a power turns, or ends, where its base is zero.
    bases = [*left, 0.0] if term.sign == "**" and left[0] < 0 < left[1] else left
    with np.errstate(all="ignore"):
        corners = _FUNCTIONS[term.sign].outer(bases, right)
    corners = corners[~np.isnan(corners)]
    is_known = corners.size and np.abs(corners).max() < _LARGEST_NUMBER
    return (float(corners.min()), float(corners.max())) if is_known else UNBOUNDED
