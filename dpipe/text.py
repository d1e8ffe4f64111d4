"""Text files as people save them."""

import codecs
import re
import tomllib
from collections.abc import Collection
from itertools import accumulate
from pathlib import Path
from typing import Any

from dpipe.errors import InputError, choose

MAX_SETTINGS_BYTES = 1_000_000
MAX_NESTING = 64
# A no-break space, as pasted from a web page, is a space unless it is inside a string.
_OUTSIDE_STRINGS = re.compile(r"""("(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')|\xa0""")
# A string in double quotes that starts as a Windows path does, or holds a backslash that starts no escape.
_WINDOWS_PATH = re.compile(
    r""""(?:[A-Za-z]:|\.\.?)\\(?!\\)|(?:[^\\]|\\.)*?\\(?![btnfr"\\]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})"""
)
_TO_STEPS = bytes.maketrans(b"[{]}", b"\x01\x01\xff\xff")  # +1 and -1, as signed bytes
_NO_BRACKETS = bytes(set(range(256)) - set(b"[{]}"))
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes) -> str:
    """From a text's first bytes: its byte-order mark, or else the zeros that UTF-16 puts beside ASCII."""
    unmarked = "utf-16-be" if start[:1] == b"\0" else "utf-16-le" if start[1:2] == b"\0" else "utf-8"
    return next((name for mark, name in _MARKS if start.startswith(mark)), unmarked)


def read_text(path: Path, max_bytes: int) -> str:
    """UTF-8, UTF-16 or UTF-32 text, with or without a byte-order mark, and with any line ending."""
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if path.stat().st_size > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 1_000_000} MB for such a file.")
    raw = path.read_bytes()
    encoding = encoding_of(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}, is not {encoding.upper()} text. Save the file as UTF-8.") from None
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def check_nesting(text: str, path: Path) -> None:
    """Refuse brackets nested so deep that they could exhaust a parser's stack."""
    brackets = re.sub(r'"(?:[^"\\\n]|\\.)*+"?', "", text).encode(errors="replace").translate(_TO_STEPS, _NO_BRACKETS)
    if max(accumulate(memoryview(brackets).cast("b")), default=0) > MAX_NESTING:
        raise InputError(f"{path} nests deeper than the limit of {MAX_NESTING} levels.")


def read_toml(path: Path, keys: Collection[str]) -> dict[str, Any]:
    """A TOML file whose top-level keys are among `keys`. Hyphens and underscores in them are alike."""
    text = read_text(path, MAX_SETTINGS_BYTES)
    check_nesting(text, path)
    try:
        table = tomllib.loads(_OUTSIDE_STRINGS.sub(lambda match: _with_backslashes(match[1] or " "), text))
    except tomllib.TOMLDecodeError as error:
        way_out = " Put a path that has backslashes in single quotes." if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}.{way_out}") from None
    try:
        named = {choose("key", key.replace("-", "_"), keys): value for key, value in table.items()}
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if len(named) < len(table):
        raise InputError(f"{path} gives one key twice, in two spellings.")
    return named


def _with_backslashes(string: str) -> str:
    """A Windows path as it was typed. TOML would refuse C:\\Users, and put a tab into C:\\temp."""
    return string.replace("\\", "\\\\") if string.startswith('"') and _WINDOWS_PATH.match(string) else string
