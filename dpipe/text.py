"""Reading users' text files: their encoding, and TOML."""

import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from dpipe.errors import InputError, choose

MAX_SETTINGS_BYTES = 1_000_000
_ESCAPES = {"\b": r"\b", "\t": r"\t", "\n": r"\n", "\f": r"\f", "\r": r"\r"}
_USE_SINGLE_QUOTES = "Put a path that has backslashes in single quotes."
# The causes of a syntax error that its line and column would not reveal.
_REMEDIES = {"\\": _USE_SINGLE_QUOTES, "\N{NO-BREAK SPACE}": "Replace its no-break spaces with ordinary spaces."}

UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
# Excel saves CSV files in Windows-1252. No other code page is a candidate, because a few names are too little text
# to tell code pages apart.
TABLE_ENCODINGS = (*UNICODE, "cp1252")


def encoding_of(start: bytes, candidates: Collection[str] = TABLE_ENCODINGS) -> str:
    """Detect the encoding of a text from its first bytes, which may end in the middle of a character.

    The codec that is returned removes any byte-order mark. Bytes that are plain ASCII, or that fit no candidate,
    give UTF-8, so that strict decoding raises an error at the first byte that would be misread.
    """
    import chardet  # takes 0.1 s, which commands that read no text need not wait for

    found = chardet.detect(start, include_encodings=candidates, no_match_encoding="utf-8", max_bytes=len(start) or 1)
    return "utf-8" if found["encoding"] in (None, "ascii") else str(found["encoding"])


def read_text(path: Path, max_bytes: int) -> str:
    """Read a whole file of Unicode text, with any line ending. TOML and JSON do not allow legacy code pages."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if path.stat().st_size > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 1_000_000} MB for such a file.")
    with path.open("rb") as stream:
        encoding = encoding_of(stream.read(4096), UNICODE)
    try:
        return path.read_text(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}, is not {encoding.upper()} text. Save the file as UTF-8.") from None


def read_toml(path: Path, keys: Collection[str]) -> dict[str, Any]:
    """Read a TOML file whose top-level keys are among `keys`, in any letter case and with - or _."""
    text = read_text(path, MAX_SETTINGS_BYTES)
    try:
        table = tomllib.loads(text)
        _check_escapes(table, text)
        named = {choose("key", key.replace("-", "_"), keys): value for key, value in table.items()}
    except tomllib.TOMLDecodeError as error:
        advice = "".join(f" {remedy}" for character, remedy in _REMEDIES.items() if character in text)
        raise InputError(f"{path} is not valid TOML: {error}.{advice}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be read.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if len(named) < len(table):
        raise InputError(f"{path} gives one key twice, in two spellings.")
    return named


def _check_escapes(value: Any, text: str) -> None:
    r"""Refuse a Windows path in double quotes, such as "C:\temp", in which TOML has read \t as a tab."""
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_escapes(item, text)
    elif isinstance(value, str):
        for character, escape in _ESCAPES.items():
            if character in value and escape in text:
                raise InputError(f"in double quotes, TOML reads {escape} as a control character. {_USE_SINGLE_QUOTES}")
