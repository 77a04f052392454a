"""Bytes to text, however an editor or a spreadsheet saved them."""

import codecs
import re
from itertools import islice

from lvsim.errors import InputError

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030"]


def decode(raw: bytes, name: str, encoding: str | None = None) -> str:
    """The text of the file `name`, without a byte-order mark and with "\\n" line ends."""
    encoding = encoding or detect_encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}: line {line} is not valid {encoding} text. Save the file as UTF-8."
        ) from None
    except (LookupError, UnicodeError):
        raise InputError(
            f"Unknown encoding {encoding!r}. Use a name such as 'utf-8', 'cp1252' or 'shift_jis'."
        ) from None
    if "\0" in text:
        raise InputError(f"{name} is not a text file: it holds zero bytes. Save it as UTF-8 text.")
    # Some DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def detect_encoding(raw: bytes) -> str:
    """The encoding that `raw` declares or shows. Any name but a UTF is a guess."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    if head.count(0) > len(head) // 8:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if not raw.isascii():
            raw.decode("utf-8")
    except UnicodeDecodeError:
        return _guess_code_page(raw)
    return "utf-8"


def _guess_code_page(raw: bytes) -> str:
    from charset_normalizer import from_bytes

    words = re.finditer(rb"[A-Za-z]{0,20}[\x80-\xff][@-{}-\xff]*", raw)
    sample = b" ".join(dict.fromkeys(word[0] for word in islice(words, 5000)))
    # A UTF-8 file with one damaged byte would turn all its other accents into nonsense.
    salvaged = sample.decode("utf-8", errors="replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", salvaged)) >= salvaged.count("\ufffd"):
        return "utf-8"
    # A few accented letters cannot tell the Latin pages apart, and the Western one is commonest.
    western = sample.decode("cp1252", errors="replace")
    if not re.search(r"\ufffd|[^\x00-\x7f]{3}|\w[£¥³¹¿œŒŸ¯][a-z]", western.replace("œu", "")):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"
