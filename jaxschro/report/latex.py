"""Escapes any text into ASCII that LaTeX sets literally, with no package."""

import unicodedata

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega"
)
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030c\u0327", "`'^~=.\"rvc", strict=True)
)
_LETTERS = {"ß": "ss", "ø": "o", "Ø": "O", "æ": "ae", "Æ": "AE", "ł": "l", "Ł": "L"}
_ESCAPES = (
    {char: rf"\{char}" for char in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "ħ": r"$\hbar$",
    }
    | {char: rf"\{name}{{}}" for char, name in _LETTERS.items()}
    | {
        chr(ord(first) + place): rf"$\{name}$" if len(name) > 1 else name
        for first, names in (("α", _GREEK), ("Α", _CAPITALS))
        for place, name in enumerate(names.split())
    }
)


def escaped(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFKC", text)))


def _character(char: str) -> str:
    """Escapes one character. One that plain LaTeX lacks is written as its code point."""
    if char in _ESCAPES or char.isascii():
        return _ESCAPES.get(char, char)
    base, *marks = list(unicodedata.normalize("NFD", char))
    if len(marks) == 1 and marks[0] in _ACCENTS and base.isascii() and base.isalpha():
        return rf"\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"(U+{ord(char):04X})"
