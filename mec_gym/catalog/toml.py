"""Parses users' TOML, within limits that keep `tomllib` from taking minutes or gigabytes.

It takes microseconds for each value, a kilobyte for each table, and time and memory that grow
with the square of a key's dotted parts. So the text is measured before it is parsed.
"""

import re
import tomllib
from pathlib import Path
from typing import Any

from mec_gym.util import checks
from mec_gym.util.files import read_utf8

# A scenario that `compare` wrote holds its traces' values, at 8 bytes or more for each.
MAX_BYTES = 256 * 2**20
MAX_TRACE_VALUES = 2**25
MAX_GZIP_RATIO = 100  # Such a scenario packs to about a tenth.
# For all else. A dozen fields with a value for each of the most devices fit.
MAX_OTHER_BYTES = 48 * 2**20
MAX_OTHER_VALUES = 1_500_000
MAX_WORD = 100_000  # characters in one key, text or number
MAX_KEYS = 200_000  # with the lists and tables; 10,000 networks fit
MAX_KEY_PARTS = 8  # `channel_source.where.radio.band` has four.

_TRACE_LIST = re.compile(
    rb"""(?:times_s|snr_db|rate_mbps|series) [ ]*+ = [ ]*+ \[
    (?: \s*+ \[?+ \s*+ [-+]?+ \d [\d.eE+-]{0,30}+ \]?+ , (?: \s*+ \], )?+ )++""",
    re.VERBOSE,
)
_TEXT_OR_COMMENT = re.compile(
    rb"""  "{3} (?: [^"\\]++ | \\. | "(?!"") )*+ "{0,5}
        | '{3} (?: [^']++ | '(?!'') )*+ '{0,5}
        | " (?: [^"\\\n]++ | \\. )*+ "?
        | ' [^'\n]*+ '?
        | \# [^\n]*+""",
    re.VERBOSE | re.DOTALL,
)
_LONG_KEY = re.compile(rb"\.[ \t]*+[\w-]++(?:[ \t]*+\.[ \t]*+[\w-]++){%d}" % (MAX_KEY_PARTS - 1))
_INNER_PART = re.compile(rb"\.[ \t]*+[\w-]++[ \t]*+(?=\.)")  # of a key: a number has one dot
_LONG_WORD = re.compile(rb"(?<![\w-])[\w-]{%d}" % (MAX_WORD + 1))
_HINTS = {
    r"=\s*[+-]?\d+,\d": "write decimals with a point",
    "[\u201c\u201d\u2018\u2019]": "use straight quotation marks",
    r'"[^"]*\\': "write a path with / or in single quotes",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true or false in lower case",
    r"=\s*[A-Za-z]": "put text in quotation marks",
    r"^[^=\[]*$": "write name = value, or start a comment with #",
}


def _as_word(found: re.Match[bytes]) -> bytes:
    """A text may be a part of a key, so a word stands in for it: a long one, if it is too long."""
    if found[0].startswith(b"#"):
        return b""
    return b"_" * (MAX_WORD + 1) if found.end() - found.start() > MAX_WORD else b"_"


def _check_size(data: bytes) -> None:
    if data.count(b",") + data.count(b"[") > MAX_TRACE_VALUES:
        raise ValueError(
            f"over {MAX_TRACE_VALUES:,} values, which is the limit; give a trace as a path"
        )
    rest = _TRACE_LIST.sub(b"", data, count=8)
    if len(rest) > MAX_OTHER_BYTES:
        raise ValueError(
            f"over {MAX_OTHER_BYTES // 2**20} MiB besides a trace's values, which is the limit; "
            "shorten it"
        )
    if any(rest.count(mark) > MAX_OTHER_VALUES for mark in b",\n\\\"'"):
        raise ValueError(
            f"over {MAX_OTHER_VALUES:,} values or lines besides a trace's, which is the limit; "
            "give one value for all devices, or one for each"
        )
    bare = _TEXT_OR_COMMENT.sub(_as_word, rest)
    if _LONG_WORD.search(bare):
        raise ValueError(
            f"a key, text or number has over {MAX_WORD:,} characters, which is the limit; "
            "shorten it"
        )
    if _LONG_KEY.search(bare):
        raise ValueError(
            f"a key has over {MAX_KEY_PARTS} dotted parts, which is the limit; shorten it"
        )
    _, inner_parts = _INNER_PART.subn(b"", bare, count=MAX_KEYS + 1)
    if sum(bare.count(mark) for mark in b"=[{") + inner_parts > MAX_KEYS:
        raise ValueError(
            f"over {MAX_KEYS:,} keys, lists and tables, which is the limit; remove some"
        )


def _loads(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(
            "lists or tables are nested hundreds deep; no field needs over three levels"
        ) from None


def parse_value(text: str) -> Any:
    """A value from the command line: TOML, or else plain text."""
    line = f"value = {text}"
    try:
        if "{" in text or "\n" in text:  # Otherwise it has no key, and dots are a file name's.
            _check_size(line.encode(errors="replace"))
        return _loads(line)["value"]
    except tomllib.TOMLDecodeError:
        return text
    except ValueError as error:
        raise ValueError(f"{checks.brief(text)}: {error}") from None


def read(path: Path) -> tuple[dict[str, Any], str]:
    """A file's values, and its text."""
    data, _ = read_utf8(path, MAX_BYTES, max_ratio=MAX_GZIP_RATIO)
    data = data.replace("\xa0".encode(), b" ")
    try:
        _check_size(data)
        text = data.decode()
        del data
        return _loads(text), text
    except tomllib.TOMLDecodeError as error:
        raise ValueError(_syntax_message(path, text, str(error))) from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _syntax_message(path: Path, text: str, cause: str) -> str:
    text = text.rstrip("\n")
    number = text.count("\n") + 1
    if match := re.search(r"at line (\d+)", cause):
        number = min(int(match[1]), number)
    # Not `split`: the lines of a long trace would take gigabytes as objects.
    found = re.match(rf"(?:.*+\n){{{number - 1}}}+(.{{0,1000}})", text)
    line = found[1].strip() if found else ""
    hint = next((f"; {fix}" for pattern, fix in _HINTS.items() if re.search(pattern, line)), "")
    cause = cause.split(" (at ")[0]
    return f"{path}, line {number}: {checks.brief(line)} is not TOML ({cause}){hint}"
