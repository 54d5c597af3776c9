"""Reads text as people save it, and writes files so that a crash never leaves half of one."""

import codecs
import gzip
import io
import os
import re
import shutil
import stat
import tempfile
import uuid
import zlib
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
_GZIP = b"\x1f\x8b"
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", _GZIP, b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_STRAY = re.compile("\ufffd(?<![^\0-\x7f]\ufffd)(?![^\0-\x7f])")  # one bad byte amid ASCII
_UTF8_MARKS = re.compile(b"(?:%s)*+" % codecs.BOM_UTF8)  # Each careless save adds one.
_PIECE = 2**20
_SMALL = 2**20  # Any gzip file may unpack to this many bytes, whatever its own size.


def _detect(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even = data[0:400:2]
    odd = data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _unpacked(path: Path, packed: bytes, limit: int, max_ratio: int | None) -> bytes:
    most = limit if max_ratio is None else min(max(max_ratio * len(packed), _SMALL), limit)
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(packed)).read(most + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is a damaged gzip file ({error}); get it again") from None
    if len(data) > limit:
        raise _too_large(f"{path} unpacked", limit)
    if len(data) > most:
        raise ValueError(
            f"{path} unpacks to over {max_ratio} times its size, which is the limit; "
            "if that is as it should be, unpack it first"
        )
    return data


def _too_large(what: object, limit: int) -> ValueError:
    return ValueError(f"{what} is over the size limit of {limit // 2**20} MiB; shorten it")


def _read_bytes(path: Path, limit: int, max_ratio: int | None) -> bytes:
    """A file's bytes, unpacked if they are gzip. The limit holds before and after that."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise type(error)(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise _too_large(path, limit)
    if data.startswith(_GZIP):
        data = _unpacked(path, data, limit, max_ratio)
    if data.startswith(_ARCHIVES) or data[257:263] in (b"ustar\0", b"ustar "):
        raise ValueError(f"{path} is a spreadsheet or an archive; save it as plain text")
    return data


def _decoded(data: bytes, encoding: str, errors: str = "strict") -> Iterator[str]:
    """In pieces: one emoji would make Python take four bytes for each character of the whole."""
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    for start in range(0, len(data), _PIECE):
        yield decoder.decode(data[start : start + _PIECE], start + _PIECE >= len(data))


def _is_valid(data: bytes, encoding: str) -> bool:
    try:
        return all(piece is not None for piece in _decoded(data, encoding))
    except UnicodeError:
        return False


def _is_damaged_utf8(data: bytes) -> bool:
    """Whether bytes that are not UTF-8 are mostly that, and not another code page."""
    foreign = broken = 0
    stray = False
    for piece in _decoded(data, "utf-8", "replace"):
        foreign += len(piece) - len(piece.encode("ascii", "ignore"))
        broken += piece.count("\ufffd")
        stray = stray or _STRAY.search(piece) is not None
    # Many characters of a double-byte code page happen to be valid UTF-8.
    return foreign > 2 * broken and (stray or not _is_valid(data, "gb18030"))


def _to_utf8(path: Path, data: bytes, encoding: str | None) -> tuple[bytes, bool]:
    encoding = encoding or _detect(data)
    errors = "strict"
    if encoding is None:
        if data.isascii() or _is_valid(data, "utf-8"):
            return data, False
        encoding = "utf-8" if _is_damaged_utf8(data) else "cp1252"
        errors = "replace"
    try:
        "".encode(encoding)  # Also refuses codecs that are not for text, such as "zip".
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; use a name such as 'cp1252'") from None
    name = codecs.lookup(encoding).name
    is_marked = any(data.startswith(mark) for mark, _ in _MARKS)
    if name in ("utf-16", "utf-32") and not is_marked:
        encoding = f"{name}-le"  # Decoding in pieces needs the order.
    result = io.BytesIO()
    try:
        result.writelines(piece.encode() for piece in _decoded(data, encoding, errors))
    except UnicodeError:
        line = data.decode(encoding, "replace").partition("\ufffd")[0].count("\n") + 1
        raise ValueError(f"{path}, line {line}: not valid {encoding} text") from None
    return result.getvalue(), errors == "replace"


def read_utf8(
    path: Path, limit: int, encoding: str | None = None, max_ratio: int | None = None
) -> tuple[bytes, bool]:
    """A file's text in UTF-8 with ``\\n`` line ends, and whether its encoding is a guess.

    Without `encoding`, it is UTF-8, UTF-16 or UTF-32 where the bytes say so, and otherwise
    Windows-1252, or UTF-8 with U+FFFD for a few stray bytes. Such a guess cannot change a number:
    digits are the same in every code page. A gzip file may unpack to `max_ratio` times its size.
    """
    data, guessed = _to_utf8(path, _read_bytes(path, limit, max_ratio), encoding)
    if data.startswith(codecs.BOM_UTF8):
        data = _UTF8_MARKS.sub(b"", data, count=1)
    data = data.rstrip(b"\x1a")
    for line_end in (b"\r\r\n", b"\r\n", b"\r"):
        data = data.replace(line_end, b"\n")
    if b"\0" in data:
        line = data.count(b"\n", 0, data.index(b"\0")) + 1
        raise ValueError(f"{path}, line {line}: a zero byte; the file is damaged or not text")
    return data, guessed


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


def check_writable_folder(folder: Path) -> None:
    """Refuse a folder that could not be made or written in, before the work is done."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"cannot write in {folder}: {nearest} is not a writable folder")
