"""Reading JSON that a person may have edited. Each fault is a ValueError that names its place."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path

import msgspec


def read_json(path: Path) -> dict[str, object]:
    try:
        # Given bytes, json.loads accepts both UTF-8 and UTF-16.
        record = json.loads(path.read_bytes(), object_pairs_hook=_without_repeats)
    except RecursionError:
        record = None
    if not isinstance(record, dict):
        raise ValueError("it holds no entries in braces")
    return record


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if repeated := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise ValueError(f"it has {json.dumps(repeated[0])} twice")
    return dict(pairs)


def require_entries(entries: Mapping[str, object], types: Mapping[str, object], complete: bool) -> None:
    """Check each entry against its type in `types`. If `complete`, none may be left out."""
    for key, value in entries.items():
        if key not in types:
            close = get_close_matches(key.lower(), types, 1)
            raise ValueError(f"{json.dumps(key)} is no setting" + (f' (is it "{close[0]}"?)' if close else ""))
        try:
            msgspec.convert(value, types[key])
        except msgspec.ValidationError as error:
            raise ValueError(f'"{key}" cannot be {json.dumps(value)[:60]} ({error})') from None
    if complete and (missing := [key for key in types if key not in entries]):
        raise ValueError(f'"{missing[0]}" is missing')
