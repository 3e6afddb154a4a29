"""Bytes to text, in whatever encoding they were saved."""

import codecs
import re

from jaxkf.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1251", "cp1253", "cp1255", "cp1256", "cp874", "gb18030", "big5", "cp932", "cp949")


def as_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """The text of a file, in UTF-8. A code page that had to be guessed is named in `notes`."""
    encoding = encoding or _marked_encoding(content)
    try:
        if encoding is None:
            content.decode()  # Only a check: a large file is not kept twice.
            return content
        return content.decode(encoding).removeprefix("\ufeff").encode(errors="replace")
    except LookupError:
        raise InputError(f"No encoding is called {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        position = getattr(error, "start", 0)
    line = content.count(b"\n", 0, position) + 1
    if encoding:
        raise InputError(
            f"Line {line} is not {encoding} text. Save the file as UTF-8, or name its encoding "
            "with --encoding."
        )
    escaped = content.decode("utf-8", "surrogateescape")
    stray = len(re.findall("[\udc80-\udcff]", escaped))
    if len(re.findall("[^\x00-\x7f]", escaped)) > 3 * stray:
        raise InputError(
            f"The file is UTF-8, but line {line} has a byte from another encoding. Retype the "
            "accented letters on that line."
        )
    guess = _guess_code_page(content)
    notes.append(f"The file is not UTF-8; read as {guess}. If names look wrong, use --encoding.")
    return as_utf8(content, guess, notes)


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit.
    start = content[:4000]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > 0.5 * len(zeros) and start.count(0) < 1.2 * zeros.count(0):
            return encoding
    return None


def _guess_code_page(content: bytes) -> str:
    from charset_normalizer import from_bytes

    # Digits and separators would drown the few words that tell code pages apart.
    fields = re.split(rb"[,;\t\r\n]", content[:2_000_000])
    sample = b" ".join(dict.fromkeys(field for field in fields if not field.isascii()))
    foreign = len(re.findall(rb"[\x80-\xff]", sample))
    # Latin scripts accent a minority of letters; the others have hardly a plain one.
    if foreign <= len(re.findall(rb"[A-Za-z]", sample)):
        western = not re.search(rb"[\x81\x8d\x8f\x90\x9d]|[A-Za-z][\xa3\xa5\xb3\xb9\xbf]", sample)
        return "cp1252" if western else "cp1250"
    # A few place names are too little for a detector to tell Korean from Chinese, but their
    # everyday characters lie in known rows of each code page.
    if re.fullmatch(rb"([\x00-\x7f]|[\xb0-\xc8][\xa1-\xfe])+", sample):
        return "cp949"
    everyday = re.findall(rb"([\xa1-\xd7][\xa1-\xfe])|[\x80-\xff].?", sample)
    if 2 * sum(map(bool, everyday)) > 0.9 * foreign:
        return "gb18030"
    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else "cp1252"
