"""Reading a user's file whatever its encoding, and writing a file whole or not at all."""

import codecs
import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from . import _limits
from ._errors import InputError, warn

# UTF-32's marks begin like those of UTF-16, so they come first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The legacy encodings of Windows: central European, Cyrillic, western, Greek and east Asian.
_CODE_PAGES = ("cp1250", "cp1251", "cp1252", "cp1253", "cp932", "cp949", "gb18030", "big5")
# What the error handler "surrogateescape" makes of a byte that is not valid UTF-8.
_STRAY_BYTE = re.compile("[\udc80-\udcff]")


def read_bytes(path: Path) -> bytes:
    """Read a whole file, unless it is past the limit on size."""
    try:
        _limits.check_limit(path.stat().st_size, _limits.FILE_BYTES, f"bytes in {path}")
        with path.open("rb") as file:
            content = file.read(_limits.FILE_BYTES + 1)  # a pipe has no size to ask for
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {os_error_text(error)}.") from None
    _limits.check_limit(len(content), _limits.FILE_BYTES, f"bytes or more in {path}")
    return content


def decode(content: bytes, path: Path, encoding: str | None = None, option: str = "") -> str:
    """Decode a file's content to text with "\\n" line ends and no byte-order mark.

    With no `encoding`, it is guessed. `option` is the name by which the user could set it.
    """
    if encoding is None:
        text = _decode_by_guessing(content, path, option)
    else:
        try:
            text = content.decode(encoding)
        except (LookupError, ValueError) as error:
            raise InputError(f"Cannot read {path} as {encoding}: {error}.") from None
    text = text.lstrip("\ufeff").rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text, CSV or xlsx.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode_by_guessing(content: bytes, path: Path, option: str) -> str:
    """Try Unicode; then, with a warning, the legacy encoding that fits best."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8")
    # Without a mark, UTF-16 shows by the zero in every other byte of Latin text.
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if encoding == "utf-8" and max(even, odd) > len(content[:400]) / 4:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    with contextlib.suppress(UnicodeDecodeError):
        return content.decode(encoding)
    content = content.removeprefix(codecs.BOM_UTF8)
    name, text = "Windows-1252", content.decode("cp1252", "replace")
    if "\0" in text:
        return text  # not text at all, which the caller refuses
    as_utf8 = content.decode("utf-8", "surrogateescape")
    strays = len(_STRAY_BYTE.findall(as_utf8))
    non_ascii = len(re.findall(r"[^\0-\x7f]", as_utf8))
    if non_ascii >= 2 * strays:
        name = "UTF-8, with stray bytes as Windows-1252"
        text = _STRAY_BYTE.sub(_as_windows_1252, as_utf8)
    elif re.search(rb"[\x80-\xff]{3}", content):
        # Western languages have no such runs of accents, so this is another script.
        import charset_normalizer

        lines = b"\n".join(line for line in content.splitlines()[:10_000] if not line.isascii())
        if guess := charset_normalizer.from_bytes(lines, cp_isolation=list(_CODE_PAGES)).best():
            name, text = guess.encoding, content.decode(guess.encoding, "replace")
    other = f", or name its encoding with {option}" if option else ""
    warn(
        f"{path} is not UTF-8, so it was read as {name}. "
        f"If a name looks wrong, save the file as UTF-8{other}."
    )
    return text


def _as_windows_1252(stray: re.Match[str]) -> str:
    """The character for a byte that "surrogateescape" has kept in the low bits of a surrogate."""
    return bytes([ord(stray[0]) & 255]).decode("cp1252", "replace")


def os_error_text(error: Exception) -> str:
    """The operating system's description of an error, in lower case."""
    return (getattr(error, "strerror", None) or str(error)).lower()


@contextlib.contextmanager
def explaining_os_errors(verb: str, path: Path) -> Iterator[None]:
    """Turn a refusal of the system to read or write `path` into a message."""
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot {verb} {path}: {os_error_text(error)}.") from None


@contextlib.contextmanager
def _draft(path: Path, folder: Path | None = None) -> Iterator[tuple[Path, Path]]:
    """Yield an empty temporary file and the target, which is `path` with its links resolved.

    The temporary file is in `folder`, or else beside the target. It is deleted afterwards.
    """
    target = Path(os.path.realpath(path))
    draft = (folder or target.parent) / f".lvjax-{secrets.token_hex(6)}{path.suffix}"
    try:
        with explaining_os_errors("write", path):
            if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
                raise InputError(f"Cannot write {path}: it is read-only, or not a plain file.")
            draft.touch(exist_ok=False)
            yield draft, target
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_writable(path: Path) -> None:
    """Refuse a path that `atomic_write` could not write."""
    with _draft(path):
        pass


@contextlib.contextmanager
def atomic_write(path: Path, folder: Path | None = None) -> Iterator[Path]:
    """Yield a file to write, which takes the place of `path` once it is whole and on the disk."""
    with _draft(path, folder) as (draft, target):
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
