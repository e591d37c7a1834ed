"""Turn the bytes of a text file into UTF-8."""

import codecs
import itertools
import re

from didml.errors import count
from didml.files.request import Request

# The UTF-32 mark begins with the UTF-16 one, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]
_PADDING = re.compile(rb"(?<!\0)\0{1,255}(?=[\t\n\r \",;|])")
_FOREIGN_WORD = re.compile(rb"[^\x00-\x1f,;\"]*[\x80-\xff][^\x00-\x1f,;\"]*")
# The encoding is guessed from a sample, so that the time does not grow with the file: the first bytes for UTF-16, and
# for a code page so many lines that are not ASCII, and so many bytes of each.
_UTF16_SAMPLE_BYTES, _CODE_PAGE_SAMPLE = 4096, 5000


def to_utf8(data: bytes, request: Request, *, whole: bool) -> bytes:
    """The same text in UTF-8 with no byte-order mark. Unless `whole`, the data may stop inside a character."""
    encoding = request.options.encoding or _evident(data)
    if b"\0" in data and len("ab".encode(encoding or "ascii")) - len("a".encode(encoding or "ascii")) == 1:
        data = _without_padding(data, request)
    if encoding is not None or not data.isascii():
        text = _decode(data, encoding or "utf-8", whole)
        if text is None and encoding is None and b"\0" not in data:
            text = _decode(data, _guess(data, request), whole)
        if text is None:
            raise request.error(f"it is not a {encoding or 'plain'} text file. If it is text, give its encoding=.")
        data = text.encode().replace(codecs.BOM_UTF8, b"")
    if b"\0" in data:
        raise request.error("it is not a text file. If it is one, give its encoding=; otherwise correct its suffix.")
    return data


def _without_padding(data: bytes, request: Request) -> bytes:
    """Exports of fixed-width fields fill them up with null characters. Any others mean that the file is not text."""
    stripped, found = _PADDING.subn(b"", data)
    if b"\0" in stripped:
        return data
    request.notes.warn(f"Left out the null characters that end {count(found, 'cell')} of {request.path.name!r}.")
    return stripped


def _decode(data: bytes, encoding: str, whole: bool) -> str | None:
    try:
        return codecs.getincrementaldecoder(encoding)().decode(data, whole)
    except UnicodeError:
        return None


def _evident(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16, digits and separators have a zero byte, always on the same side.
    even, odd = data[:_UTF16_SAMPLE_BYTES:2].count(0), data[1:_UTF16_SAMPLE_BYTES:2].count(0)
    if max(even, odd) > max(min(len(data), _UTF16_SAMPLE_BYTES) // 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _guess(data: bytes, request: Request) -> str:
    import charset_normalizer

    # Columns of digits would drown the few words that tell code pages apart.
    lines = itertools.islice((line for line in data.splitlines() if not line.isascii()), _CODE_PAGE_SAMPLE)
    words = list(dict.fromkeys(word for line in lines for word in _FOREIGN_WORD.findall(line[:_CODE_PAGE_SAMPLE])))
    if 4 * sum(_decode(word, "utf-8", True) is not None for word in words) > len(words):
        raise request.error("it mixes UTF-8 with another encoding. Save it as UTF-8, or choose one with encoding=.")
    encoding = "cp1252"
    if not _looks_western(words):
        best = charset_normalizer.from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best()
        if best is None:
            raise request.error("it is not UTF-8, and its code page is unclear. Name it, as in encoding='cp1250'.")
        encoding = best.encoding
    example = words[0].decode(encoding, "replace")[:40] if words else ""
    request.notes.warn(
        f"{request.path.name!r} is not UTF-8 and was read as {encoding}. If {example!r} looks wrong, give encoding=."
    )
    return encoding


def _looks_western(words: list[bytes]) -> bool:
    """Western text has accents here and there, too few for statistical detection. Other scripts have runs of them."""
    text = b" ".join(words)
    return _decode(text, "cp1252", True) is not None and not re.search(rb"[\x80-\xff]{3}|[a-z][\xb3\xb9][a-z]", text)
