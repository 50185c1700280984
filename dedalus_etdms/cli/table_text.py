"""The numbers and the header of a text table, however a program or a person has written it."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

#: Tried in this order on a file without a byte order mark. The last one can decode any bytes.
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]
_SEPARATORS = (";", "\t", "|", ",", " ")
#: A spreadsheet's errors, such as #N/A and #DIV/0!, start no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|##+[,;\t])|%|!|//")
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eEdD][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
#: The cell in the corner of a matrix, if it names one axis or both.
CORNER = r"[xyij]( ?[\\/] ?[xyij])?"
_CORNER_WITH_TIME = r"time|t( ?[\\/] ?x)?|x ?[\\/] ?t"
#: What programs and people write where a value is missing.
_NO_VALUE = re.compile(r"#.*|n[./]?a\.?|null|none|missing|error|err:\d+", re.IGNORECASE)
#: A line under or around a header.
_RULE = re.compile(r"[ |:+]*[-=_*~`]{3}[-=_*~` |:+]*")
_SAMPLE = 60
_IF_NO_DATA = "Start a line with # if it is no data."


class Table(NamedTuple):
    """The cells of the line that heads the numbers, if there is one, and a row of numbers for each line."""

    header: list[str]
    numbers: np.ndarray


def parse(content: bytes, names: Sequence[str]) -> Table:
    """Raise a ValueError that names the line, unless the numbers form one full block between any titles and notes.

    `names` are those of the fields that are sought.
    """
    from bs4 import UnicodeDammit  # It is slow to import, and most runs read no table.

    decoded = UnicodeDammit(content, user_encodings=_ENCODINGS).unicode_markup or ""
    decoded = decoded.rstrip("\x1a")  # Old DOS programs end a file with this character.
    lines, comments, empty = [], {}, {}
    for place, line in enumerate(decoded.replace("\u2212", "-").replace("\xa0", " ").splitlines(), start=1):
        if _COMMENT.match(line.strip(' \t"')):
            comments[place] = _COMMENT.sub("", line, count=1)
        elif re.search(r"\w", line):
            lines.append((place, line.partition(" #")[0]))
        elif not _RULE.fullmatch(line):
            empty[place] = line.strip()
    sample = [line for _, line in lines[:: 1 + len(lines) // _SAMPLE]]
    separator = max(_SEPARATORS, key=lambda x: sum(_score(_cells(line, x)) for line in sample))
    rows = [(place, _cells(line, separator)) for place, line in lines]
    first = next((n for n, (_, cells) in enumerate(rows) if _is_data(cells)), None)
    if first is None:
        raise ValueError("it has no row of numbers.")
    while not any(map(_is_number, rows[-1][1])) and len(list(filter(None, rows[-1][1]))) != len(rows[first][1]) > 1:
        rows.pop()
    # np.savetxt writes its header as a comment, so a comment may hold the names of the columns.
    notes = [text for place, text in comments.items() if place < rows[first][0] and "=" not in text]
    above = [
        *(x.replace(",", " ").split() for x in notes),
        *(_cells(x, separator) for x in notes),
        *(x for _, x in rows[:first]),
    ]
    titles, rows = rows[:first], rows[first:]
    # Drop an empty first column, as a spreadsheet's margin or a leading "|" leaves.
    if all(cells[0] == "" for _, cells in rows):
        rows, above = [(n, cells[1:]) for n, cells in rows], [cells[cells[:1] == [""] :] for cells in above]
    # If the header names coordinates, drop the columns that hold only text.
    if above and _names_points(header := above[-1]):
        text = {n for n in range(len(header)) if not any(n < len(x) and _is_number(x[n]) for _, x in rows)}
        rows = [(place, [x for n, x in enumerate(cells) if n not in text]) for place, cells in rows]
        above = [*above[:-1], [x for n, x in enumerate(header) if n not in text]]
    width = len(rows[-1][1])
    if width == 1 < len(rows):
        _require_whole_column(titles, [place for place, _ in rows], empty, names)
    if len(rows) > 1 and len(rows[0][1]) == width > 2 and _heads_a_matrix(rows[0][1]):
        above, rows = [rows[0][1]], rows[1:]
    numbers = _numbers(rows)
    if (np.diff(numbers[:, 0]) == 1).all():  # R numbers the rows in a first column that has no heading.
        above = [[""] * (len(cells) == width - 1) + cells for cells in above]
    if first and separator != " " and len(above[-1]) == width + 1 > 2:
        raise ValueError(f"its header has {width + 1} entries, but its rows have {width}.")
    headers = [cells for cells in above if len(cells) == width]
    named = list(filter(_names_points, headers))
    return Table((named or headers or [[]])[-1], numbers)


def _require_whole_column(
    titles: list[tuple[int, list[str]]], places: list[int], empty: dict[int, str], names: Sequence[str]
) -> None:
    """In a table of one column a missing point looks like a blank line, and a bad first cell like a title."""
    heads = [(place, " ".join(cells).strip()) for place, cells in titles]
    named = [place for place, text in heads if name_in(text) in map(name_in, names)]
    for place, text in heads[-1:] if named[-1:] != [place for place, _ in heads[-1:]] else ():
        digits, letters = (len(re.findall(kind, text)) for kind in (r"\d", r"[^\W\d]"))
        is_slip = digits > letters and not re.search(r"[\s=:]", text)
        if _NO_VALUE.fullmatch(text) or is_slip or (named and name_in(text)):  # A unit in brackets has no name.
            raise ValueError(f"line {place} has {text[:30]!r} in place of a number. {_IF_NO_DATA}")
    gaps = [[n for n in range(a + 1, b) if n in empty] for a, b in pairwise(named[-1:] + places)]
    usual = min(map(len, gaps))  # Every other line may be blank.
    marked = [n for n, text in empty.items() if text.strip(",;|") and n > (heads[-1][0] if heads else 0)]
    if missing := [gap[0] for gap in gaps if len(gap) > usual] + marked:
        raise ValueError(f"line {min(missing)} has no value. Fill it in, or delete the line if it stands for no point.")


def name_in(cell: str) -> str:
    """A column's name, without its unit."""
    return re.split(r"[(\[]", cell)[0].strip().lower()


def number_in(cell: str) -> float | complex:
    try:
        return float(cell)
    except ValueError:
        text = cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell
        text = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", text)  # Fortran writes 1e-3 as 1D-3.
        return complex(text.replace("i", "j")) if re.search(r"\d[ij]\)?$", text) else float(text)


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line
    cells = (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        if '"' in line
        else line.split(separator)
    )
    cells = [cell.strip().strip("'") for cell in cells]
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells or [""]


def _is_number(cell: str) -> bool:
    try:
        number_in(cell)
    except ValueError:
        return False
    return True


def _score(cells: list[str]) -> int:
    return sum(1 if _is_number(cell) else -1 for cell in cells[:20] if cell)


def _is_data(cells: list[str]) -> bool:
    """A row of numbers with a slip in it must not pass for a title, and be left out."""
    return _score(cells) > 0 or (_score(cells) == 0 and _is_number(cells[0]))


def _names_points(cells: list[str]) -> bool:
    return bool({"x", "i"} & set(map(name_in, cells)))


def _heads_a_matrix(cells: list[str]) -> bool:
    """Whether these are a corner, and then the labels of the columns in order."""
    if not re.fullmatch(f"|index|row|{CORNER}|{_CORNER_WITH_TIME}", name_in(cells[0])) or not all(
        map(_is_number, cells[1:])
    ):
        return False
    gaps = np.diff(np.real([number_in(cell) for cell in cells[1:]]))
    return bool((gaps > 0).all() or (gaps < 0).all())


def _numbers(rows: list[tuple[int, list[str]]]) -> np.ndarray:
    (first, top), values = rows[0], []
    for place, cells in rows:
        if len(cells) != len(top):
            raise ValueError(f"line {place} has {len(cells)} entries, but line {first} has {len(top)}. {_IF_NO_DATA}")
        try:
            values.append(np.array([number_in(cell) for cell in cells]))
        except ValueError:
            cell = next(cell for cell in cells if not _is_number(cell))
            raise ValueError(f"line {place} has {cell[:30]!r} in place of a number. {_IF_NO_DATA}") from None
    for (place, _), row in zip(rows, values):
        if not np.isfinite(row).all():
            raise ValueError(f"line {place} has a value that is not finite.")
    commas = [(place, cell) for place, cells in rows for cell in cells if "," in cell]
    if commas and (all(_GROUPED.fullmatch(x) for _, x in commas) or any("." in x for _, cells in rows for x in cells)):
        place, cell = commas[0]
        raise ValueError(
            f"the comma in {cell!r} on line {place} may or may not be a decimal mark. Use only decimal points."
        )
    return np.array(values)
