"""Text from bytes, however an editor, a spreadsheet or a logger saved it."""

import codecs

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "cp437", "mac_roman"),
    *("cp932", "gbk", "cp949", "cp950", "utf-8"),
)
# Windows-1252, with its five unassigned bytes kept as Latin-1 has them so that no byte is lost.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def decode(data: bytes) -> str:
    """The text in `data`, with "\\n" for every line end. Never fails.

    Bytes that are not Unicode are read as Windows-1252. Code pages agree on digits and punctuation, so
    only letters outside ASCII can come out wrong, and `legacy_spellings` says how.
    """
    text = _characters(data).replace("\ufeff", "").rstrip("\0\x1a")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def legacy_spellings(word: str) -> set[str]:
    """What `decode` makes of `word` in a file saved in each of the common code pages."""
    spellings = set()
    for page in _CODE_PAGES:
        try:
            spellings.add(_western(word.encode(page)))
        except UnicodeEncodeError:
            continue
    return spellings


def _characters(data: bytes) -> str:
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    encoding = marked or _wide_encoding(data[:4096])
    # An incremental decoder holds back a last character that was cut short.
    if encoding:
        return codecs.getincrementaldecoder(encoding)("replace").decode(data)
    try:
        text, used = codecs.utf_8_decode(data, "strict", False)
    except UnicodeDecodeError:
        return _western(data)
    return text if used == len(data) or not text.isascii() else _western(data)


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, told by where the zero bytes of ASCII characters fall."""
    zeros = tuple(lane.count(0) > len(lane) / 2 for lane in (head[start::4] for start in range(4)))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get((zeros[0], zeros[1], zeros[2], zeros[3]))


def _western(data: bytes) -> str:
    return codecs.charmap_decode(data, "strict", _WESTERN)[0]
