"""Bytes to text."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

import charset_normalizer

from torchgm._data.errors import DataError
from torchgm._data.messages import say

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1255", "cp1256"]
# A few names are too little for statistics, but often only one code page makes words of them.
_SCRIPTS = {
    "cp1251": "[А-ЯЁ]?[а-яё]+|[А-ЯЁ]{1,3}|№",
    "euc_kr": "[가-힣]+",
    "shift_jis": "[ぁ-ヿ一-鿿]+",
    "gb2312": "[一-鿿]+",
}
_SUPERSETS = {"euc_kr": "cp949", "shift_jis": "cp932", "gb2312": "gb18030"}
_FOREIGN_FIELD = re.compile(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*")


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text of a file, with `\\n` for every line end. A guess at a code page is noted."""
    name = str(encoding or _marked(raw) or "utf-8")
    try:
        text = raw.decode(name)
    except LookupError:
        raise DataError(say("{encoding} is unknown; try utf-8 or cp1252", encoding=name)) from None
    except UnicodeError as error:
        if encoding or _marked(raw):
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(say("row {} is not {} text; set {encoding}", line, name)) from None
        text = _decode_legacy(raw, notes)
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:4000])) > 8:
        raise DataError("this is not a CSV, TSV, JSON, Parquet or .npy file, or a workbook")
    return re.sub("\r+\n|\r", "\n", text.replace("\0", "").lstrip("\ufeff"))


def _marked(raw: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if raw.startswith(mark):
            return name
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = raw[0:2000:2], raw[1:2000:2]
    for name, zeros, others in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            return name
    return None


def _decode_legacy(raw: bytes, notes: list[str]) -> str:
    """Only names depend on the guess: digits and separators are alike in all these code pages."""
    fields = list(dict.fromkeys(_FOREIGN_FIELD.findall(raw[:2_000_000])))[:500]
    words = b" ".join(fields)
    if 2 * sum(field.decode("utf-8", "ignore").encode() == field for field in fields) >= len(
        fields
    ):
        notes.append(say("some bytes are not UTF-8 and were read as cp1252 ({encoding})"))
        text = raw.decode("utf-8", "surrogateescape")
        stray = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
        return text.translate(stray)
    name, scripts = "cp1252", []
    # Western text has accents here and there; other scripts have whole words of high bytes.
    if re.search(rb"[\x80-\xff]{4}|(?:[\x81-\x9f].){2}", words):
        guesses = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES, threshold=0.5)
        possible = [guess.encoding for guess in guesses]
        scripts = list(_by_script(words))
        name = next(chain(scripts, possible), name)
    example = fields[0].decode(name, "replace").strip()
    rivals = [f"{other} gives {fields[0].decode(other).strip()!r}" for other in scripts[1:]]
    text = "not UTF-8: read as {}, giving {}; if wrong, set {encoding}" + " ({})" * bool(rivals)
    notes.append(say(text, name, repr(example), ", ".join(rivals)))
    return raw.decode(name, "replace")


def _by_script(words: bytes) -> Iterator[str]:
    for name, word in _SCRIPTS.items():
        foreign = re.findall(r"[^\x00-\x7f]+", words.decode(name, "replace"))
        if all(re.fullmatch(word, run) for run in foreign):
            yield _SUPERSETS.get(name, name)
