"""Text for terminals and log files whose encoding lacks our symbols."""

from __future__ import annotations

import codecs
import io
import logging
import sys
import unicodedata

_HANDLER = "dedalus_etdms.spell_out"
_SPELLINGS = dict(zip("≤≥≈−–×·∂∇∫√′‖²³½¼…→", "<= >= ~ - - x . d grad int sqrt ' || ^2 ^3 1/2 1/4 ... ->".split()))  # noqa: SIM905


def _spelling(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower() if "SMALL" in name else name.split()[-1].title()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _SPELLINGS.get(character) or plain or character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelling, error.object[error.start : error.end])), error.end


codecs.register_error(_HANDLER, _spell_out)


def make_streams_tolerant() -> None:
    """Have stdout and stderr spell out what they cannot encode. Only a program that owns them should."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def fit_to_stdout(record: logging.LogRecord) -> bool:
    """A filter that does the same for a line of the log, which Dedalus sends to stdout."""
    encoding, text = getattr(sys.stdout, "encoding", None) or "utf-8", record.getMessage()
    if (fitted := text.encode(encoding, _HANDLER).decode(encoding)) != text:
        record.msg, record.args = fitted, ()
    return True
