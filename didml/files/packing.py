"""Take a table out of a compressed file or a zip archive, up to a limit on its size."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from didml.errors import examples
from didml.files.request import Request

PACKED = (".gz", ".bz2", ".xz", ".zip")
PARQUET_MARK = b"PAR1"
_OPENERS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
# A file may unpack to this many times its size, but always to the smaller limit and never beyond the larger.
_RATIO, _ALWAYS, _NEVER = 200, 500 * 10**6, 20 * 10**9
# Bytes unpacked between two checks of the size limit.
_BLOCK = 1 << 24
# Python either lacks zip's other methods or cannot stop them at the limit.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_HIDDEN = re.compile(r"(^|/)(\.[^./]|~\$|__MACOSX|$)")
DOCUMENT = re.compile(r"(?<![a-z])(read.?me|manifest|licen[cs]e|code.?book|citation|changelog|metadata)", re.IGNORECASE)
_PART = re.compile(r"(.*/)?([^/]+=[^/]*/[^/]+|part[-._]?\d[^/]*)\.parquet", re.IGNORECASE)


def inner_suffix(name: str) -> str:
    """The suffix in lower case, beneath those of compression."""
    path = PurePosixPath(name.lower())
    return inner_suffix(path.stem) if path.suffix in PACKED else path.suffix


def check_size(size: int, request: Request) -> None:
    """Refuse a file that unpacks to far more than data do, before it fills the memory or the disk."""
    limit = min(max(_RATIO * request.path.stat().st_size, _ALWAYS), _NEVER)
    if size > limit:
        raise request.error(
            f"it unpacks to more than {limit / 1e9:,.1f} GB, the limit for a file of its size. If you trust it, "
            "unpack it yourself and give that path."
        )


@dataclass(frozen=True)
class Content:
    """A table in the format of `suffix`: the file's own bytes, or those of the `members` of a zip archive."""

    request: Request
    suffix: str
    members: tuple[str, ...] = ()

    def read(self, limit: int = -1) -> bytes:
        """The unpacked bytes: all of them, or the first `limit`."""
        with self._open() as (stream, packed):
            return b"".join(self._blocks(stream)) if packed and limit < 0 else stream.read(limit)

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """The path of the unpacked file or folder, for a library that needs one."""
        if self.request.path.is_dir():
            yield self.request.path
            return
        with self._open() as (stream, packed), ExitStack() as stack:
            if not packed:
                yield self.request.path
                return
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="didml-")))
            if len(self.members) > 1:
                with zipfile.ZipFile(self.request.path) as archive:
                    archive.extractall(folder, self.members)
                yield folder
                return
            with (folder / "table").open("wb") as file:
                file.writelines(self._blocks(stream))
            yield folder / "table"

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], bool]]:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(self.request.path.open("rb"))
            file = stream
            if self.members:
                stream = stack.enter_context(stack.enter_context(zipfile.ZipFile(stream)).open(self.members[0]))
            # By content, as browsers unpack files without renaming them. Twice, as R compresses its own files.
            for _ in range(2):
                start = stream.peek(16)
                if opener := next((call for mark, call in _OPENERS.items() if re.match(mark, start)), None):
                    stream = stack.enter_context(opener(stream))
            yield stream, stream is not file

    def _blocks(self, stream: IO[bytes]) -> Iterator[bytes]:
        size = 0
        while block := stream.read(_BLOCK):
            size += len(block)
            check_size(size, self.request)
            yield block


def tables_in(request: Request, suffixes: Collection[str]) -> tuple[str, ...]:
    """The member of a zip archive that holds its table, or the members that are the parts of one."""
    with zipfile.ZipFile(request.path) as archive:
        files = {item.filename: item for item in archive.infolist() if not _HIDDEN.search(item.filename)}
        unnamed = [name for name in files if inner_suffix(name) not in suffixes and _is_parquet(archive, files[name])]
    members = _choose(list(files), request, suffixes, unnamed)
    if any(files[name].flag_bits & 1 for name in members):
        raise request.error("it has a password. Unpack it, and give the path of the table.")
    if any(files[name].compress_type not in _METHODS for name in members):
        raise request.error("its compression is of a rare kind. Unpack it, and give the path of the table.")
    check_size(sum(files[name].file_size for name in members), request)
    return members


def _is_parquet(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bool:
    if member.flag_bits & 1 or member.compress_type not in _METHODS or member.filename.endswith("_metadata"):
        return False
    with archive.open(member) as file:
        return file.read(len(PARQUET_MARK)) == PARQUET_MARK


def _choose(names: list[str], request: Request, suffixes: Collection[str], unnamed: list[str]) -> tuple[str, ...]:
    """`unnamed` are Parquet files without that suffix, which may be further parts of a table."""
    known = {*suffixes, ""} if len(names) == 1 else suffixes
    tables = [name for name in names if inner_suffix(name) in known and not name.lower().endswith(".zip")]
    if not tables:
        raise request.error(f"it holds no table{', only ' if names else ''}{examples(names, 8)}.")
    if request.options.member is not None:
        return (request.choose("member", tables),)
    tables = [name for name in tables if not DOCUMENT.search(PurePosixPath(name).name)] or tables
    if len(tables) + len(unnamed) > 1 and len(names) > 1 and all(map(_PART.fullmatch, tables)):
        return (*tables, *unnamed)
    member = request.choose("member", tables)
    if len(names) > 1 and unnamed:
        request.notes.warn(f"Read only {member!r}. If {examples(unnamed)} are parts of it, unpack them into a folder.")
    elif len(names) > 1:
        request.notes.add(f"Read {member!r}, the one table in {request.path.name!r}.")
    return (member,)
