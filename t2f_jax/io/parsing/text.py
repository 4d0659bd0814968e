"""Bytes to lines, in the one place where text files are decoded."""

import codecs
from pathlib import Path

from t2f_jax.core.errors import UserError
from t2f_jax.io.parsing import files

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def marked_encoding(start: bytes) -> str | None:
    """The encoding shown by a byte-order mark, or by the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for zeros, others, encoding in (
        (start[1::2], start[::2], "utf-16-le"),
        (start[::2], start[1::2], "utf-16-be"),
    ):
        if zeros.count(0) > 0.7 * len(zeros) and others.count(0) < 0.1 * len(others):
            return encoding
    return None


def _code_page(raw: bytes) -> str:
    """Windows-1252, unless runs of high bytes show another script.

    Statistics cannot tell code pages apart by the odd ° or µ, which is all that most logs hold.
    """
    sample = b"\n".join([line for line in raw[:200_000].splitlines() if not line.isascii()][:200])
    if not any(min(sample[i : i + 3]) > 127 for i in range(len(sample) - 2)):
        return "cp1252" if set(sample).isdisjoint(b"\x81\x8d\x8f\x90\x9d") else "latin-1"
    import charset_normalizer

    best = charset_normalizer.from_bytes(sample).best()
    return best.encoding if best else "latin-1"


def read_lines(path: Path, encoding: str, prefix: str, notes: list[str]) -> list[str]:
    """The lines of a file. The last is empty if the file ends with a line break."""
    files.require(path.stat().st_size, files.TEXT_BYTES, f"{path} holds {{}} bytes of text", "Split it.")
    raw = path.read_bytes()
    encoding = encoding or marked_encoding(raw[:1024]) or ""
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise UserError(
                f"{path} is not whole {encoding} text ({error}). It is cut short (truncated), or needs "
                f"another {prefix}encoding=NAME."
            ) from None
        text = raw.decode("utf-8", "replace")
        if len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd"):
            notes.append(f"The text is UTF-8 but for stray bytes; {prefix}encoding=NAME sets another encoding.")
        else:
            encoding = _code_page(raw)
            text = raw.decode(encoding, "replace")
            notes.append(f"The text is not UTF-8, so was read as {encoding}; {prefix}encoding=NAME sets another.")
    text = text.rstrip("\0\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise UserError(f"{path} is a binary file of an unknown kind, or damaged. Export it again as text.")
    if not text.strip():
        raise UserError(f"{path} is empty. Copy or export it again.")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
