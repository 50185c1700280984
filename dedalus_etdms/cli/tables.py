"""Fields from a text table: a matrix of values, or a row for each point."""

from __future__ import annotations

import re
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from .selection import TIME_NAMES, Selection
from .table_text import CORNER, name_in, number_in, parse

_ROW_LABELS = ("", "index", "id", "row", "n", "unnamed: 0")


class Gridded(NamedTuple):
    """The values of each field, and the coordinates along each axis if the table has them."""

    fields: list[np.ndarray]
    points: Sequence[np.ndarray | None] = (None, None, None)
    #: If the table holds a history, which of its times this is, in words.
    moment: str = ""


def read_table(content: bytes, names: Sequence[str], selection: Selection) -> Gridded:
    """Raise a ValueError if the table is damaged, or can be read in two ways."""
    header, numbers = parse(content, selection.names or names)
    labels = [*map(name_in, header)]
    if selection.names:
        names = selection._replace(names=tuple(map(name_in, selection.names))).among(labels, names)
    corner = re.sub(r" ?[\\/] ?", "/", labels[0]) if len(labels) > 3 and "x" not in labels else ""
    if corner == "x/t":
        index, moment = selection.moment(np.real([number_in(cell) for cell in header[1:]]))
        return Gridded([numbers[:, 1 + index]], [numbers[:, 0].real], moment)
    if corner in ("t", "time", "t/x") and len(names) == 1 and name_in(names[0]) not in labels and "i" not in labels:
        index, moment = selection.moment(numbers[:, 0].real)
        return Gridded([numbers[index, 1:]], [_unless_index(_numbers_across(header))], moment)
    clocks = [n for n, x in enumerate(labels) if re.fullmatch(TIME_NAMES, x) and x not in map(name_in, names)]
    places = numbers[:, [n for n, x in enumerate(labels) if x in (*"xyzijk",)]].real
    if clocks and places.size and len(np.unique(places, axis=0)) < len(places):  # Each point comes once for each time.
        times = numbers[:, clocks[0]].real
        index, moment = selection.moment(distinct := np.unique(times))
        rows = np.delete(numbers[times == distinct[index]], clocks[0], axis=1)
        return _at_one_time(header[: clocks[0]] + header[clocks[0] + 1 :], rows, names)._replace(moment=moment)
    return _at_one_time(header, numbers, names)


def _numbers_across(header: list[str]) -> np.ndarray | None:
    """The labels of a matrix's columns, if they are numbers."""
    try:
        return np.real([number_in(cell) for cell in header[1:]])
    except ValueError:
        return None


def _at_one_time(header: list[str], numbers: np.ndarray, names: Sequence[str]) -> Gridded:
    labels, fields = [*map(name_in, header)], [name.lower() for name in names]
    if len(numbers) == 1 == len(names):
        return Gridded([numbers[0]])
    coordinates = [labels.index(x if x in labels else i) for x, i in zip("xyz", "ijk") if x in labels or i in labels]
    has_names = set(fields) <= set(labels)
    if has_names or len(coordinates) > 1 or (coordinates and len(labels) <= 2 + len(names)):
        if has_names:
            columns = [labels.index(name) for name in fields]
        else:
            columns = [n for n, label in enumerate(labels) if label not in (*"xyzijk", *_ROW_LABELS)]
        if len(columns) != len(names):
            raise ValueError(
                f"its columns are {', '.join(header)}. Name those with the values {', '.join(names)}, or choose "
                "with --initial-name."
            )
        if coordinates := [n for n in coordinates if n not in columns]:
            values, points, _ = _from_points(numbers[:, coordinates].real, numbers[:, columns])
            return Gridded(values, points) if {*"xyz"} & {*labels} else Gridded(values, [*map(_unless_index, points)])
        others = [n for n in range(len(labels)) if n not in columns]
        numbers = numbers[:, others + columns]
    elif not _lists_points(numbers, len(names)):
        if len(names) > 1:
            raise ValueError(f"it needs a row for each point, with the coordinates and then {', '.join(names)}.")
        return _from_matrix(header, numbers)
    count = numbers.shape[1] - len(names)
    if count > 1 and _counts(numbers[:, 0]):
        numbers, count = numbers[:, 1:], count - 1
    if not 0 <= count <= 3:
        raise ValueError(
            f"its {numbers.shape[1]} columns need a header that names them x, y, z and {', '.join(names)}."
        )
    return _from_points(numbers[:, :count].real, numbers[:, count:]) if count else Gridded(list(numbers.T))


def _counts(line: np.ndarray) -> bool:
    return line[0] in (0, 1) and bool((np.diff(line) == 1).all())


def _unless_index(labels: np.ndarray | None) -> np.ndarray | None:
    return None if labels is None or _counts(labels) else labels


def _is_even(line: np.ndarray) -> bool:
    """Whether these could be evenly spaced coordinates, written with few digits."""
    gaps = np.diff(line.real)
    return gaps.size > 0 and gaps[0] != 0 and np.ptp(gaps) <= 0.02 * abs(gaps[0])


def _lists_points(numbers: np.ndarray, fields: int) -> bool:
    """No grid is as narrow as such a table, or else two of its first columns repeat a few values, as coordinates do."""
    rows, width = numbers.shape
    if width < 4 or width <= fields + 1:
        return True
    repeats = [1 < len(np.unique(x)) <= rows / 2 for x in numbers.T[:3]]
    return width <= fields + 6 and rows >= 16 and rows > 2 * width and sum(repeats) > 1


def _from_points(coordinates: np.ndarray, values: np.ndarray) -> Gridded:
    """The rows may come in any order."""
    axes = [np.unique(x, return_inverse=True) for x in coordinates.T]
    axes = [(points, places) for points, places in axes if len(points) > 1] or axes  # A slice may list its z too.
    shape = [len(points) for points, _ in axes]
    if prod(shape) != len(values) or len(set(zip(*(places.tolist() for _, places in axes)))) != len(values):
        raise ValueError(
            f"its {len(values)} rows do not list each point of the {'x'.join(map(str, shape))} grid that their coordinates "
            "span once. Mend the rows, or if it is a matrix of values, save it with np.save."
        )
    order = np.lexsort([places for _, places in axes[::-1]])
    return Gridded([x[order].reshape(shape) for x in values.T], [points for points, _ in axes])


def _from_matrix(header: list[str], numbers: np.ndarray) -> Gridded:
    """x runs down the rows, unless the corner says y. The first row and the first column may be labels."""
    corner = name_in(header[0]) if header else None
    down = across = None
    if _counts(numbers[0]) and not _is_even(numbers[1]):  # By default, pandas labels the columns 0, 1, 2 and so on.
        numbers = numbers[1:]
    elif corner is None and _is_even(numbers[0, 1:]) and not _is_even(numbers[1, 1:]):
        if not _is_even(numbers[1:, 0]) or _is_even(numbers[1:, 1]):
            raise ValueError(
                "its first row may hold coordinates or values. Start it with # if it is a header, or else use np.save."
            )
        across, down, numbers = numbers[0, 1:].real, numbers[1:, 0].real, numbers[1:, 1:]
    if corner is not None and (corner in _ROW_LABELS or re.fullmatch(CORNER, corner)):
        down, across, numbers = numbers[:, 0].real, _numbers_across(header), numbers[:, 1:]
    elif down is None and _is_even(numbers[:, 0]) and not _is_even(numbers[:, 1]):
        if not _counts(numbers[:, 0]):
            raise ValueError("its first column may hold coordinates or values. Head it with x, or else use np.save.")
        numbers = numbers[:, 1:]
    if not corner or corner[0] not in "xy":
        down, across = _unless_index(down), _unless_index(across)
    if corner and corner[0] in "yj":
        return Gridded([numbers.T], [across, down])
    return Gridded([numbers], [down, across])
