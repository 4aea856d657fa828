"""The bytes of a model file as text, however an editor saved them."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager

from bifkit._errors import BifkitError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Windows-1252 leaves five bytes undefined; they keep their Latin-1 meaning.
_WINDOWS = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(128, 160)}


class LineError(BifkitError):
    """A fault in one line of a file."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


def refusal(feature: str, line: int | None = None) -> LineError:
    return LineError(f"{feature} is not supported", line)


@contextmanager
def at_line(line: int) -> Iterator[None]:
    try:
        yield
    except BifkitError as error:
        raise LineError(str(error), line) from None


def decode(data: bytes) -> tuple[str, bool]:
    """The text with newlines for line ends, and whether a legacy code page had to be assumed."""
    legacy = False
    if encoding := _wide_encoding(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            raise BifkitError(f"it is damaged {encoding.upper()} text, or not text") from None
    else:
        # Line by line, since text pasted between editors can mix encodings.
        lines = []
        for line in data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True):
            try:
                lines.append(line.decode())
            except UnicodeDecodeError:
                lines.append(line.decode("latin-1").translate(_WINDOWS))
                legacy = True
        text = "".join(lines)
    text = text.rstrip("\x1a\0").replace("\ufeff", "").replace("\f", " ")
    text = re.sub("\r\r\n|\r\n|[\r\u2028\u2029]", "\n", text)
    text = re.sub(r"\x1b\[[\d;]*+m", "", text)  # the colours of text copied from a terminal
    if found := re.search(r"\A\{\\rtf|[\0-\x08\x1b]", text):
        raise LineError(
            f"it is not plain text, since it has {found[0]!r}; save it as plain text, in UTF-8",
            text.count("\n", 0, found.start()) + 1,
        )
    return re.sub(r"(?m)^```\w*$", "", text), legacy  # the fences of a pasted Markdown block


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 from a byte-order mark, or UTF-16 from where the zero bytes are."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > len(data) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
