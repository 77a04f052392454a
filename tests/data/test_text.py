import codecs

import pytest

from lvsim.data.read.text import decode
from lvsim.errors import InputError


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *[("größe = 1\n", name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32")],
        *[("größe = 1\n", name) for name in ("utf-16-le", "utf-16-be")],
        ("Größe;Ärzte;contrôlé;cœur;5 €", "cp1252"),
        ("Łódź,mężczyzna,płeć", "cp1250"),
        ("группа,лечение,контроль,возраст", "cp1251"),
        ("治療群,対照群,年齢,性別", "cp932"),
        ("治疗组,对照组,年龄", "gbk"),
    ],
)
def test_encoding_is_recognised(text, encoding):
    assert decode(text.encode(encoding), "f") == text


def test_line_ends_become_newlines():
    assert decode(b"a\r\nb\rc\n\x1a", "f") == "a\nb\nc\n"


@pytest.mark.parametrize(
    ("raw", "encoding", "message"),
    [
        ("é\nü\n".encode() + b"caf\xe9", None, "line 3 is not valid utf-8"),
        (codecs.BOM_UTF16_LE + b"a", None, "not valid utf-16"),
        (b"some text and a \0 among it", None, "not a text file"),
        (b"a", "klingon", "Unknown encoding"),
    ],
)
def test_bytes_that_are_no_text_are_refused(raw, encoding, message):
    with pytest.raises(InputError, match=message):
        decode(raw, "f", encoding)
