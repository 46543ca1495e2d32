"""Parses an expression as people type it, into a syntax tree of limited size."""

import ast
import keyword
import re
import unicodedata
import warnings
from collections.abc import Mapping

import numpy as np

from jaxschro.errors import InputError

MAX_LENGTH = 10_000
MAX_DEPTH = 150

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_SYMBOLS = str.maketrans(
    {"−": "-", "–": "-", "‐": "-", "‑": "-", "×": "*", "·": "*", "⋅": "*", "∗": "*", "÷": "/"}
    | {"≤": "<=", "≥": ">=", "≠": "!=", "^": "**", "\u200b": None, "\ufeff": None}
)
_GREEK = {"ε": "eps", "π": "pi", "α": "alpha"}
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
# Python reserves `lambda`, but it is a natural name for a parameter.
_LAMBDA_STAND_IN = "_lambda_"


def canonical_name(name: str) -> str:
    name = unicodedata.normalize("NFKC", name).strip()
    return _GREEK.get(name, name)


def is_usable_name(name: str) -> bool:
    return name.isidentifier() and (name == "lambda" or not keyword.iskeyword(name))


def parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression has {len(text)} characters; the limit is {MAX_LENGTH}.")
    source = _in_python_spelling(text)
    if not source:
        raise InputError("the expression is empty.")
    if "#" in source:
        raise InputError("an expression cannot hold a comment (#).")
    too_deep = InputError(f"the expression is nested more than {MAX_DEPTH} operations deep.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(source, mode="eval").body
    except (MemoryError, RecursionError):
        raise too_deep from None
    except (SyntaxError, ValueError) as error:
        if source.count("(") > MAX_DEPTH and source.count("(") == source.count(")"):
            raise too_deep from None
        raise InputError(_syntax_message(text, source, error)) from None
    layer: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH):
        for node in layer:
            if isinstance(node, ast.Name) and node.id == _LAMBDA_STAND_IN:
                node.id = "lambda"
        layer = [child for node in layer for child in ast.iter_child_nodes(node)]
    if layer:
        raise too_deep
    return tree


def _in_python_spelling(text: str) -> str:
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda m: f"**({m[0].translate(_SUPERSCRIPTS)})", text)
    text = unicodedata.normalize("NFKC", text.translate(_SYMBOLS))
    text = re.sub(r"(?<![\w.])(?:np|numpy|jnp|math)\.(?=[A-Za-z])", "", text)
    text = _WORD.sub(lambda m: _LAMBDA_STAND_IN if m[0] == "lambda" else canonical_name(m[0]), text)
    return " ".join(text.split())


def _syntax_message(text: str, source: str, error: Exception) -> str:
    shown = text if len(text) <= 80 else text[:77] + "..."
    reason = str(getattr(error, "msg", error)).partition(". ")[0]
    message = f"cannot read {shown!r}: {reason}."
    if re.search(r"(?<![\w.])[\d.]+ ?(?![eE][-+]?\d|[jJ]\b)[^\W\d]|\) ?[\w(]|\w [^\W\d]", source):
        message += " Write every product with *, as in 2*x, and the imaginary unit as 1j."
    return message


def names_in(given: object) -> set[str]:
    """The words in all the texts of nested lists, arrays and tables."""
    if isinstance(given, str):
        words = _WORD.findall(_in_python_spelling(given))
        return {"lambda" if word == _LAMBDA_STAND_IN else word for word in words}
    if isinstance(given, Mapping):
        given = list(given.values())
    # Any kind of array may hold texts, such as a column of pandas.
    if getattr(getattr(given, "dtype", None), "kind", None) in ("O", "U", "T"):
        given = np.asarray(given).ravel().tolist()
    parts = given if isinstance(given, list | tuple) else ()
    return set().union(*[names_in(part) for part in parts if type(part) is not float])
