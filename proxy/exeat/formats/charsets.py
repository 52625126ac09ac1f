"""Chooses the charset of a text, and decodes it so that the same bytes can be written back."""

import codecs
import encodings
import re
from dataclasses import dataclass
from encodings.aliases import aliases

from exeat.formats import limits

UTF_8 = "utf-8"

# The mark of UTF-32LE starts with that of UTF-16LE.
_MARKS = {
    UTF_8: codecs.BOM_UTF8,
    "utf-32-le": codecs.BOM_UTF32_LE,
    "utf-32-be": codecs.BOM_UTF32_BE,
    "utf-16-le": codecs.BOM_UTF16_LE,
    "utf-16-be": codecs.BOM_UTF16_BE,
}
_WIDTHS = {"utf-32-le": 4, "utf-32-be": 4, "utf-16-le": 2, "utf-16-be": 2}
_ASCII_TEXT = re.compile(r"[\t\n\r -~]")
_NOT_TEXT = re.compile("[\x00-\x06\x0e-\x1a\x1c-\x1f\ufffd]")

# Labels come from the sender. Python's registry also holds `hex` and `zlib`, and caches every name that it is asked.
_KNOWN = {name for name in aliases.values() if not name.endswith("_codec")} - {"rot_13", "mbcs"}
_KNOWN |= {"cp720", "cp737", "cp856", "cp874", "cp875", "cp1006", "koi8_t", "koi8_u", "mac_arabic", "mac_croatian"}
_SYNONYMS = {"ascii": UTF_8, "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
_WEB_LABELS = {"windows_874": "cp874", "windows_31j": "cp932", "x_sjis": "cp932", "x_gbk": "gbk", "ucs_2": "utf_16"}
_SEVEN_BIT = ("utf-7", "iso2022", "hz")

_IN_MARKUP = re.compile(
    rb"""<(?:\?xml[^<>]{0,200}?encoding|meta[^<>]{0,200}?charset)\s{0,8}=\s{0,8}["']?([\w.:-]{1,40})""", re.IGNORECASE
)


def codec_named(label: str | None) -> str | None:
    """Python's name for a charset label, or None if it is unknown or is not a charset."""
    if not label or len(label) > 40 or not label.isascii():
        return None
    name = encodings.normalize_encoding(label.lower())
    name = _WEB_LABELS.get(name) or aliases.get(name, name)
    if name not in _KNOWN:
        return None
    name = codecs.lookup(name).name
    return _SYNONYMS.get(name, name)


def is_wide(codec: str) -> bool:
    return codec in _WIDTHS


def has_shift_states(codec: str) -> bool:
    """Such a codec can write the same text in many ways."""
    return codec.startswith(_SEVEN_BIT)


def is_utf_8(head: bytes) -> bool:
    """The last character may be cut short."""
    try:
        codecs.utf_8_decode(head, "strict", False)
    except UnicodeDecodeError:
        return False
    return True


def _unmarked_wide(head: bytes) -> str | None:
    """UTF-16 or UTF-32 shows in where the zero bytes of its ASCII characters fall."""
    for codec, width in _WIDTHS.items():
        text = head[: min(len(head), 256) // width * width].decode(codec, "replace")
        if len(text) > 1 and len(_ASCII_TEXT.findall(text)) * 2 > len(text) and not _NOT_TEXT.search(text[:-1]):
            return codec
    return None


def marked_encoding(start: bytes) -> str | None:
    """For a user's own file: `utf-16` or `utf-32` if its byte order mark says so. Those codecs drop the mark."""
    return next((codec[:6] for codec in _WIDTHS if start.startswith(_MARKS[codec])), None)


def choose_codec(data: bytes, label: str | None) -> str:
    """The bytes outrank the label, so that a false label hides nothing. `data` may be only the start of a text."""
    if data[:1] in b"\xef\xff\xfe\x00":
        for codec, mark in _MARKS.items():
            if data.startswith(mark):
                return codec
    has_zero = b"\0" in data[:1024]
    if has_zero and (wide := _unmarked_wide(data)):
        return wide
    declared = codec_named(label)
    if not declared and data[:64].lstrip().startswith(b"<") and (match := _IN_MARKUP.search(data, 0, 1024)):
        declared = codec_named(match[1].decode())
        if declared in _WIDTHS:  # It could not have been read as ASCII if that were true.
            return UTF_8
    if not declared or declared == UTF_8:
        return UTF_8
    if has_shift_states(declared) or (has_zero and declared in _WIDTHS):
        return declared
    return UTF_8 if is_utf_8(data) else declared


@dataclass(slots=True)
class Decoded:
    text: str
    codec: str
    mark: bytes = b""
    tail: bytes = b""
    """The bytes of a wide character that was cut short."""

    @property
    def is_bare_utf_8(self) -> bool:
        return self.codec == UTF_8 and not self.mark

    def encode(self, text: str) -> bytes:
        try:
            return self.mark + text.encode(self.codec, _errors(self.codec)) + self.tail
        except UnicodeError:
            raise limits.malformed("charset", f"the edited text cannot be written in {self.codec}; use UTF-8") from None


class TextReader:
    """Decodes a stream so that encoding the text gives the same bytes. The codec must have no shift states."""

    def __init__(self, codec: str) -> None:
        self._codec, self.errors = codec, _errors(codec)
        self._decoder = codecs.getincrementaldecoder(codec)(self.errors)

    @property
    def unread(self) -> bytes:
        """The start of a character."""
        return self._decoder.getstate()[0]

    def feed(self, data: bytes) -> str:
        if self._codec == UTF_8:
            return self._decoder.decode(data)
        state = self._decoder.getstate()
        text, source = self._read(data)
        if text.encode(self._codec, self.errors) == source:
            return text
        # Big5 and Windows-31J have two codes for some characters. The one that would not come back stays as bytes.
        self._decoder.setstate(state)
        return "".join(
            text if text.encode(self._codec, self.errors) == source else source.decode("ascii", self.errors)
            for text, source in (self._read(data[at : at + 1]) for at in range(len(data)))
        )

    def _read(self, data: bytes) -> tuple[str, bytes]:
        source = self.unread + data
        try:
            text = self._decoder.decode(data)
        except UnicodeError:
            raise limits.malformed("charset", f"the text is not valid {self._codec}") from None
        return text, source[: len(source) - len(self.unread)]


def _errors(codec: str) -> str:
    return "surrogatepass" if codec in _WIDTHS else "surrogateescape"


def decode_text(data: bytes, codec: str) -> Decoded:
    """Never fails: what cannot be read in `codec` at all is read as UTF-8, with its invalid bytes kept."""
    mark = _MARKS.get(codec, b"")
    if not data.startswith(mark):
        mark = b""
    end = len(data) - len(data) % _WIDTHS.get(codec, 1)
    try:
        return Decoded(data[len(mark) : end].decode(codec, _errors(codec)), codec, mark, data[end:])
    except (UnicodeError, RuntimeError):  # The ISO 2022 codecs raise RuntimeError on some escape sequences.
        return decode_text(data, UTF_8)
