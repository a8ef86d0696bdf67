"""From a file's bytes to its text, with every line end as a line feed."""

import codecs
import re

from rlhfcomp.errors import UserError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
# What other code pages turn into when read as cp1252: symbols inside words, long runs of accents, and
# mixes of letters that no Western language has, which are Czech and Turkish.
_NOT_WESTERN = re.compile(r"[^\W\d_][£¥¯³¹¾¼¿¡][a-z]|[a-z][³¹](?<![mk]³)|[^\x00-\x7f\xa0…—]{4}")
_FOREIGN_MIXES = (("øìù", "šžý"), ("ðýþÝÞ", "çü"), ("ø", "ìèí"))


def decode(content: bytes, name: str, encoding: str | None) -> tuple[str, str | None]:
    """The text, and a note if its code page had to be inferred."""
    known = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None) or encoding
    known = known or _unmarked_utf16(content)
    try:
        text, note = content.decode(known or "utf-8"), None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if known or not (page := _code_page(content)):
            raise UserError(
                f"{name}, line {line} is not {known or 'UTF-8'} text, and its encoding cannot be told. "
                "Save the file as UTF-8, or name its code page with data.encoding, such as cp1250."
            ) from None
        text, note = (
            content.decode(page),
            f"{name} is not UTF-8, and was read as {page}. If that is wrong, set data.encoding.",
        )
    # Files that were joined keep a mark at the start of each part.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").replace("\n\ufeff", "\n")
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise UserError(f"{name} is not a text file. Give JSON Lines, JSON, CSV, TSV, Parquet, xlsx or text.")
    return text, note


def _unmarked_utf16(content: bytes) -> str | None:
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) > max(4 * min(even, odd), len(content[:4096]) // 8):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(content: bytes) -> str | None:
    """None unless one reading is clearly the right one."""
    as_utf8 = content.decode(errors="replace")
    damaged = as_utf8.count("\ufffd")
    if len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) >= 2 * damaged:
        return None  # Mostly UTF-8: a code page would garble the sound part.
    western = content.decode("cp1252", errors="replace")
    letters = set(western)
    mixed = any(letters & set(these) and letters & set(those) for these, those in _FOREIGN_MIXES)
    if "\ufffd" not in letters and not mixed and not _NOT_WESTERN.search(western):
        return "cp1252"

    from charset_normalizer import from_bytes

    match = from_bytes(content, cp_isolation=_OTHER_SCRIPTS).best()
    whole_words = len(re.findall(rb"[\x80-\xff]{3}", content)) * 6 > len(re.findall(rb"[\x80-\xff]", content))
    return match.encoding if match and whole_words and match.chaos < 0.05 and match.coherence > 0.2 else None
