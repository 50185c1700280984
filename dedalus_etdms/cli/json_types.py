"""Reading JSON that a person may have edited. Each fault is a ValueError that names its place."""

from __future__ import annotations

import json
import sys
from collections import Counter
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path

_NAMES = {"float": "a number", "int": "an integer", "bool": "true or false", "str": "text", "None": "null"}


def read_json(path: Path) -> dict[str, object]:
    try:
        record = json.loads(path.read_bytes(), object_pairs_hook=_without_repeats)  # It knows UTF-8 and UTF-16.
    except RecursionError:
        record = None
    if not isinstance(record, dict):
        raise ValueError("it holds no entries in braces")
    return record


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if repeated := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise ValueError(f"it has {json.dumps(repeated[0])} twice")
    return dict(pairs)


def require_entries(entries: Mapping[str, object], types: Mapping[str, str], complete: bool) -> None:
    """`types` has the annotation of each key, as text. If `complete`, none may be left out."""
    for key, value in entries.items():
        if key not in types:
            close = get_close_matches(key.lower(), types, 1)
            raise ValueError(f"{json.dumps(key)} is no setting" + (f' (is it "{close[0]}"?)' if close else ""))
        if not any(_is_a(value, kind) for kind in types[key].split(" | ")):
            raise ValueError(
                f'"{key}" must be {" or ".join(map(_describe, types[key].split(" | ")))}, not {json.dumps(value)[:60]}'
            )
    if complete and (missing := [key for key in types if key not in entries]):
        raise ValueError(f'"{missing[0]}" is missing')


def _is_a(value: object, kind: str) -> bool:
    if kind.startswith("list["):
        return isinstance(value, list) and all(_is_a(x, kind[5:-1]) for x in value)
    if kind == "float":
        return type(value) in (int, float) and abs(value) <= sys.float_info.max  # type: ignore[arg-type]
    return value is None if kind == "None" else type(value).__name__ == kind.partition("[")[0]


def _describe(kind: str) -> str:
    return (
        f"a list with {_describe(kind[5:-1])} for each axis"
        if kind.startswith("list[")
        else _NAMES.get(kind, "entries in braces")
    )
