"""TOML as people paste it, and changes to it from the command line."""

import re
import tomllib
from typing import Any

from jaxschro.errors import InputError

_LONGEST_QUOTE = 200  # An error shows at most this many characters of a line.
_PASTED = str.maketrans(
    {"−": "-", "–": "-", "“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "\u200b": None}
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
)
_GREEK_KEY = re.compile(r"^([ \t]*)(\w*[^\W\x00-\x7f]\w*)(?=[ \t]*=)", re.MULTILINE)
_BARE_POINT = re.compile(
    r"(?<=[=\[,\s-])(\.\d+|\d+\.)(?=(?:[eE][-+]?\d+)?\s*(?:[,\]}#]|$))", re.MULTILINE
)


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """Repairs are tried only on what is not valid as it stands, so valid text is never changed."""
    repaired = _GREEK_KEY.sub(r'\1"\2"', text.translate(_PASTED))
    repaired = _BARE_POINT.sub(_with_zero, repaired)
    for attempt in (text, repaired):
        try:
            return tomllib.loads(attempt)
        except RecursionError:
            reason = "it is nested too deeply"
        except ValueError as error:
            reason = str(error)
    raise InputError(f"{source} is not valid TOML: {reason}{_advice(text, reason)}")


def parse_value(text: str) -> Any:
    """Returns a TOML value, or else the text itself, as an expression."""
    try:
        return parse_toml(f"value = {text}", "")["value"]
    except InputError:
        return text.strip()


def _with_zero(number: re.Match[str]) -> str:
    return f"0{number[0]}" if number[0].startswith(".") else f"{number[0]}0"


def _advice(text: str, reason: str) -> str:
    """Quotes the line that TOML refused, and names the usual mistake that it looks like."""
    lines, place = text.rstrip().split("\n"), re.search(r"at line (\d+)", reason)
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1].strip()
    advice = f"\n  {line[:_LONGEST_QUOTE]}"
    if re.search(r"=\s*-?\d+,\d", line):
        return advice + "\nWrite decimals with a point, and lists in [brackets]."
    if "\\" in line:
        return advice + "\nWrite a path with / or in 'single quotes'."
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        return advice + "\nWrite true and false in lower case."
    if re.search(r"=[^\"'#]*[^\d\s.,\[\]=+-][^\"']*$", line):
        return advice + '\nPut expressions and words in quotes: potential = "x**2 / 2".'
    return advice
