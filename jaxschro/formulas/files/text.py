"""Text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from jaxschro.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    try:
        text = _decode(raw)
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding}; save it as UTF-8.") from None
    if "\0" in text or raw.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is not a text file. From a spreadsheet, save it as CSV.")
    text = text.replace("\ufeff", "").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    # UTF-16 without a mark: mostly ASCII, so every second byte is zero.
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if raw[offset::2].count(0) > len(raw) / 4:
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on digits and operators. A letter read in the wrong one can only
        # become an unknown name, which is an error.
        return raw.decode("cp1252", errors="replace")
