"""From bytes to text."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "mac_roman", "cp850", "cp932", "gbk", "latin-1")


def decode(content: bytes, encoding: str | None, names: list[str]) -> tuple[str, str | None]:
    """The text, and the name of the code page if that had to be guessed.

    Among code pages, the first in which the formula's column `names` appear is taken.
    """
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and content[:4096].count(0) > len(content[:4096]) // 4:
        even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return _cleaned(content.decode(encoding or "utf-8")), None
    except LookupError:
        raise ValueError(f"--encoding {encoding}: no such text encoding") from None
    except UnicodeDecodeError as error:
        # Text that is mostly sound UTF-8 is damaged, not written in a code page.
        loose = content[: 2**20].decode("utf-8", "replace")
        faults = loose.count("\ufffd")
        sound = len(loose) - len(loose.encode("ascii", "ignore")) - faults
        if encoding is not None or content.startswith(codecs.BOM_UTF8) or sound > faults:
            line = content.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"line {line} is not valid {encoding or 'utf-8'}; give the right --encoding"
            ) from None

    fallback = None
    for page in _CODE_PAGES:
        try:
            text = content.decode(page)
        except UnicodeDecodeError:
            continue
        if all(name in text for name in names):
            return _cleaned(text), page
        fallback = fallback or (text, page)
    assert fallback is not None  # Latin-1 decodes anything
    return _cleaned(fallback[0]), fallback[1]


def _cleaned(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line} has a NUL, so this is not text; save it as CSV or xlsx")
    return text
