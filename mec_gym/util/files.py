"""Reads text as people save it, and writes files so that a crash never leaves half of one."""

import codecs
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

_MARKS = (  # UTF-32's marks start with UTF-16's, so they come first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def _detect(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def read_text(path: Path, limit: int, encoding: str | None = None) -> tuple[str, bool]:
    """A file's text with ``\\n`` line ends, and whether its code page is a guess.

    Without `encoding`, it is UTF-8, UTF-16 or UTF-32 where the bytes say so, and otherwise
    Windows-1252. That guess cannot change a number: digits are the same in every code page.
    """
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise ValueError(f"{path} is over the size limit of {limit // 2**20} MiB; shorten it")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(f"{path} is a spreadsheet or an archive; save it as plain text")
    encoding, guessed = encoding or _detect(data), False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; use a name such as 'cp1252'") from None
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise ValueError(f"{path}, line {line}: not valid {encoding} text") from None
        text = data.decode("utf-8", "replace")
        broken = text.count("\ufffd")
        if len(text) - len(text.encode("ascii", "ignore")) <= 2 * broken:  # Not just a stray byte.
            text, guessed = data.decode("cp1252", "replace"), True
    text = text.lstrip("\ufeff").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, line {line}: a zero byte; the file is damaged or not text")
    return text, guessed


@contextmanager
def atomic_open(path: str | os.PathLike[str], text: bool = False) -> Iterator[IO[Any]]:
    """Write to a temporary file, which becomes `path` only if the block ends without an error.

    As with a plain `open`, a link is followed, a file keeps its mode, and a pipe stays a pipe.
    """
    try:
        old = os.stat(path)
    except FileNotFoundError:
        old = None
    if old is not None and stat.S_ISDIR(old.st_mode):
        raise IsADirectoryError(f"{path} is a folder; give a file name")
    if old is not None and not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is read-only; give another file name")
    options: dict[str, Any] = {"encoding": "utf-8", "newline": ""} if text else {}
    kind = "" if text else "b"
    if old is not None and not stat.S_ISREG(old.st_mode):
        with tempfile.TemporaryFile(f"w+{kind}", **options) as spool:
            yield spool
            spool.seek(0)
            with open(path, f"w{kind}", **options) as stream:
                shutil.copyfileobj(spool, stream)
        return
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    # Private until it is whole, if it replaces a file that may be private.
    opener = partial(os.open, mode=0o666 if old is None else 0o600)
    try:
        with open(temporary, f"x{kind}", opener=opener, **options) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            with suppress(OSError, AttributeError):  # It takes the right to; Windows has no owners.
                os.chown(temporary, old.st_uid, old.st_gid)
            temporary.chmod(stat.S_IMODE(old.st_mode))
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
