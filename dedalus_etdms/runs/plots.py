"""Pictures of a run, from its files alone."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import h5py
import numpy as np

from ..adapter.files.storage import snapshot_files
from ..errors import logger
from .figures import add_colour_bar, make_logarithmic, panels, save, set_title
from .files import open_hdf5
from .folder import SNAPSHOTS
from .history_file import HISTORY, STRUCTURE_FACTOR, Notes, read_history_and_notes
from .scaling import Fit, fit_scaling_laws

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure

_Item = TypeVar("_Item")

PICTURES = ("snapshots.png", "history.png", "scaling_laws.png", "evolution.gif", "spectra.png")
_MOST_FRAMES, _MOST_CURVES, _COLOURS = 60, 7, "RdBu_r"
#: A plane is averaged down to this many points along each side, which is about what a picture has room for.
_MOST_POINTS = 384


def plot(
    directory: str | os.PathLike[str], *, field: str | None = None, window: Sequence[float] | None = None
) -> dict[str, Fit]:
    """Draw the run that `evolve` left in a directory, and return the fitted scaling laws. Call it on one rank.

    It writes history.png into the directory. If the run has snapshots it adds snapshots.png and evolution.gif, and if
    there is a law to fit it adds scaling_laws.png. Diagnostics that are 1D arrays, such as the structure factor, go
    into spectra.png.

    Parameters
    ----------
    directory : str or path-like
        The `output` of a run.
    field : str, optional
        The variable to show. By default it is the largest scalar. For a vector or a complex field, the magnitude
        is shown. Numbered fields such as eta1 and eta2 count as the components of a vector "eta".
    window : (float, float), optional
        The times over which the laws are fitted. The default is the model's own window if it has one, and otherwise
        the last factor of 30 in time.

    Returns
    -------
    dict
        A fit for each of the diagnostics "energy", "roughness", "slope" and "domain_size" that the run recorded. Each
        has `.slope`, `.intercept` and `.window`. It is a line against log t, fitted to the logarithm of the quantity
        if that is positive throughout, and otherwise to the quantity itself.

    Examples
    --------
    >>> model = etd.models.AllenCahn(shape=(8,))
    >>> solver = model.problem.build_solver(etd.ETDMS2)
    >>> run = etd.evolve(solver, 0.25, stop_time=1, output="run", history_stride=1, progress=False)
    >>> fits = etd.plot("run", window=(0.25, 1))
    >>> fits["energy"].window, fits["energy"].slope < 0
    ((0.25, 1.0), True)
    """
    directory = Path(directory)
    if window is not None and not (len(window) == 2 and 0 < window[0] < window[1]):
        raise ValueError(f"window must be two positive times in order, not {window!r}.")
    series, notes = read_history_and_notes(directory / HISTORY)
    panel, history, laws, animation, spectra = (directory / name for name in PICTURES)
    arrays = {name: values for name, values in series.items() if values.ndim == 2 and np.isfinite(values).any()}
    series = {name: values for name, values in series.items() if values.ndim == 1}
    save(_draw_history(series), history)
    if arrays:
        save(_draw_spectra(series["time"], arrays, notes), spectra)
    if fits := fit_scaling_laws(series, notes, window):
        save(_draw_laws(series, fits), laws)
    paths = _spread(list(snapshot_files(directory / SNAPSHOTS).values()), _MOST_FRAMES)
    if frames := [frame for path in paths if (frame := _read_frame(path, field))]:
        save(_draw_panel(_for_panel(frames, notes)), panel)
        _animate(frames, animation)
    return fits


class _Grid(NamedTuple):
    """The name of a coordinate, and its grid points."""

    name: str
    points: np.ndarray


class _View(NamedTuple):
    """Values along a line or over a plane, which one pair of axes can show. A line has no vertical grid."""

    values: np.ndarray
    horizontal: _Grid
    vertical: _Grid | None = None


class _Frame(NamedTuple):
    """One snapshot of a field. Its views are the whole field in 1D and 2D, and three slices through the middle in 3D."""

    time: float
    title: str
    views: list[_View]


def _rank(data: h5py.Dataset) -> int:
    return data.ndim - 1 - len(data.attrs["grid_space"])


def _choose(tasks: h5py.Group, field: str | None) -> tuple[str, list[h5py.Dataset]]:
    """The name to show, and its data. Numbered fields such as eta1, eta2 count as the components of one, eta."""
    stem = lambda name: name.rstrip("0123456789").rstrip("_")
    name = field or max(tasks, key=lambda x: (np.prod(tasks[x].shape[1 + _rank(tasks[x]) :]), -_rank(tasks[x])))
    family = [tasks[x] for x in tasks if stem(x) == (field or stem(name)) != x]
    if field not in list(tasks) and len(family) > 1 and len({data.shape for data in family}) == 1:
        return field or stem(name), family
    if name not in tasks:
        raise ValueError(f"field = {field!r} is not in the snapshots, which hold {', '.join(tasks)}.")
    return name, [tasks[name]]


def _read_frame(path: Path, field: str | None) -> _Frame | None:
    try:
        with open_hdf5(path) as file:
            name, parts = _choose(file["tasks"], field)
            data, first = parts[0], 1 + _rank(parts[0])
            axes = [axis for axis in range(first, data.ndim) if data.shape[axis] > 1]
            if not axes:
                return None
            as_magnitude = len(parts) > 1 or first > 1 or data.dtype.kind == "c"
            planes = [axes] if len(axes) < 3 else [axes[:2], axes[::2][:2], axes[1:3]]
            views = [_read_view(parts, shown, as_magnitude) for shown in planes]
            label = f"|{name}|" if as_magnitude else name
            time = float(file["scales/sim_time"][0])
            return _Frame(time, f"{label} at t = {time:.5g}", views)
    except (OSError, KeyError, IndexError, RuntimeError) as error:  # A run may have been killed while it wrote.
        logger.warning("Leaving out %s, which cannot be read: %s", path, error)
        return None


def _read_view(parts: list[h5py.Dataset], shown: list[int], as_magnitude: bool) -> _View:
    """A line, or a plane through the middle. That is read in bands, and averaged over blocks of points."""
    data, first = parts[0], 1 + _rank(parts[0])
    index = [slice(None) if x < first or x in shown else data.shape[x] // 2 for x in range(1, data.ndim)]
    widths = [-(-data.shape[axis] // _MOST_POINTS) if len(shown) > 1 else 1 for axis in shown]
    bands, height = [], _MOST_POINTS // 4 * widths[0]
    for start in range(0, data.shape[shown[0]], height):
        index[shown[0] - 1] = slice(start, start + height)
        stack = np.array([part[(0, *index)] for part in parts])
        band = np.sqrt(np.sum(abs(stack) ** 2, axis=tuple(range(first)))) if as_magnitude else stack[0]
        bands.append(_block_means(band, widths))
    grids = (_Grid(data.dims[x].label, _block_means(data.dims[x][0][:], [width])) for x, width in zip(shown, widths))
    return _View(np.concatenate(bands), *grids)


def _block_means(values: np.ndarray, widths: list[int]) -> np.ndarray:
    """The last block along an axis may be narrower."""
    for axis, width in enumerate(widths):
        starts = np.arange(0, values.shape[axis], width)
        counts = np.diff(starts, append=values.shape[axis]).reshape(-1, *[1] * (values.ndim - axis - 1))
        values = np.add.reduceat(values, starts, axis) / counts
    return values


def _spread(items: list[_Item], count: int) -> list[_Item]:
    """At most `count` of the items, evenly spaced from the first to the last."""
    return [items[index] for index in np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]


def _draw_view(axis: Axes, title: str, view: _View) -> ScalarMappable | None:
    set_title(axis, title)
    axis.set(xlabel=view.horizontal.name)
    if view.vertical is None:
        axis.plot(view.horizontal.points, view.values)
        return None
    axis.set(ylabel=view.vertical.name, aspect="equal")
    # This makes an image, where pcolormesh would hold a polygon for each point.
    across, up = np.argsort(view.horizontal.points), np.argsort(view.vertical.points)
    edges = _edges(view.horizontal.points[across]), _edges(view.vertical.points[up])
    return axis.pcolorfast(*edges, view.values[np.ix_(across, up)].T, cmap=_COLOURS)


def _edges(points: np.ndarray) -> np.ndarray:
    padded = np.pad(points.astype(float), 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def _height(view: _View) -> float:
    """The height of axes that the view fills, for a width of 1."""
    if view.vertical is None:
        return 0.8
    return float(np.clip(np.ptp(view.vertical.points) / np.ptp(view.horizontal.points), 0.25, 1.5))


def _for_panel(frames: list[_Frame], notes: Notes) -> list[_Frame]:
    """The first frame, and later ones. A pattern forms about a decade before its scaling law starts to hold.

    Until then a field looks like its initial noise, so those frames are left out if enough others remain.
    """
    count = 6 if len(frames[0].views) == 1 else 3
    if window := notes.get("scaling_window"):
        formed = [frame for frame in frames[1:] if frame.time >= window[0] / 10]
        if len(formed) >= count - 1:
            return [frames[0], *_spread(formed, count - 1)]
    return _spread(frames, count)


def _draw_panel(frames: list[_Frame]) -> Figure:
    cells = [(frame.title, view) for frame in frames for view in frame.views]
    height = 2.7 * max(_height(view) for _, view in cells)
    figure, axes = panels(len(cells), 2.7, height, columns=3, bars=cells[0][1].vertical is not None)
    for axis, (title, view) in zip(axes, cells):
        if image := _draw_view(axis, title, view):
            add_colour_bar(figure, axis, image)
    return figure


def _animate(frames: list[_Frame], path: Path) -> None:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    (figure, (axis,)), pictures = panels(1, 3.3, 3.3 * _height(frames[0].views[0])), []
    figure.set_dpi(90)
    canvas, palette = FigureCanvasAgg(figure), Image.new("P", (1, 1))
    palette.putpalette(_palette(is_line=frames[0].views[0].vertical is None))
    background, limits = None, None
    for frame in frames:
        for artist in (*axis.images, *axis.lines):
            artist.remove()
        axis.set_prop_cycle(None)
        axis.relim()
        _draw_view(axis, frame.title, frame.views[0])
        for image in axis.images:  # Smoothing would take most of a frame's time.
            image.set(interpolation="nearest", interpolation_stage="data")
        changing = [*axis.images, *axis.lines, *axis.spines.values(), axis.title]
        if limits != (limits := axis.axis()):  # The ticks take longest to draw, and mostly stay as they are.
            for artist in changing:
                artist.set_animated(True)
            canvas.draw()
            background = canvas.copy_from_bbox(figure.bbox)
        canvas.restore_region(background)
        for artist in changing:
            axis.draw_artist(artist)
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        pictures.append(picture.quantize(palette=palette, dither=Image.Dither.NONE))
    pictures[0].save(path, save_all=True, append_images=pictures[1:], duration=1000 // 6, loop=0, optimize=False)


def _palette(is_line: bool) -> bytes:
    """The colours of every frame: greys for the text, and those of the image or of the line."""
    from matplotlib import colormaps, colors

    shades = np.linspace(0, 1, 240)
    drawn = 1 - np.outer(shades, 1 - np.array(colors.to_rgb("C0"))) if is_line else colormaps[_COLOURS](shades)[:, :3]
    return (255 * np.vstack([np.linspace([0, 0, 0], 1, 16), drawn])).round().astype(np.uint8).tobytes()


def _implicit_steps(series: dict[str, np.ndarray]) -> np.ndarray:
    """Which records follow an implicit step. The series may be missing, or be a user's diagnostic of the same name."""
    flags = series.get("implicit")
    return flags == 1 if flags is not None and np.isin(flags, (0, 1)).all() else np.zeros(series["time"].size, bool)


def _draw_history(series: dict[str, np.ndarray]) -> Figure:
    names = [name for name in ("energy", "step", "order") if name in series]
    (figure, axes), stepped = panels(len(names), 3.2, 2.6), series["step"] > 0
    times = series["time"][stepped]
    logarithmic = times.size > 1 and 0 < 300 * times[0] < times[-1]
    implicit = _implicit_steps(series)[stepped]
    for axis, name in zip(axes, names):
        values = series[name][stepped]
        axis.plot(times, values, "." if name == "order" else "-")
        if name != "energy" and implicit.any():
            axis.lines[0].set_label("explicit")
            axis.plot(times[implicit], values[implicit], ".", color="C1", label="implicit")
            axis.legend(fontsize="small")
        set_title(axis, name)
        axis.set(xlabel="t")
        make_logarithmic(axis, "x" * bool(logarithmic) + "y" * (name == "step" and values.size > 0))
        if name == "order":
            axis.set_yticks(range(1, values.max(initial=1) + 1))
        elif (
            name == "energy"
            and values.size > 1
            and values[0] - values[-1] > 5 * (fall := np.median(values) - values[-1]) > 0
        ):
            axis.set_ylim(values[-1] - fall / 10, values[-1] + 3 * fall)  # Initial noise would dwarf the rest.
    return figure


def _draw_spectra(times: np.ndarray, arrays: dict[str, np.ndarray], notes: Notes) -> Figure:
    figure, axes = panels(len(arrays), 3.8, 3)
    for axis, (name, rows) in zip(axes, arrays.items()):
        along = notes.get("axes", {}).get(name)
        points = np.array(along["values"] if along else range(rows.shape[1]))
        records = np.flatnonzero(np.isfinite(rows).any(axis=1))
        ages = times[records] - times[records[0]]
        if ages[-1] > 0:  # Evenly in log t, over at most four decades.
            wanted = np.geomspace(ages[-1], max(ages[ages > 0][0], ages[-1] / 1e4), _MOST_CURVES - 1)
            records = records[np.unique([0, *abs(ages - wanted[:, None]).argmin(axis=1)])]
        curves, power_law = rows[records], name == STRUCTURE_FACTOR
        if power_law:
            curves, points = curves[:, points > 0], points[points > 0]
        axis.set_prop_cycle(color=_shades(len(curves)))
        for time, curve in zip(times[records], curves):
            axis.plot(points, curve, label=f"t = {time:.3g}")
        peak, positive = np.nanmax(curves, initial=0), curves[curves > 0]
        if peak > 0 and (power_law or (not (curves < 0).any() and peak > 1e3 * positive.min())):
            axis.set_ylim(max(positive.min(), 1e-12 * peak) / 2, 2 * peak)  # Below that there is only round-off.
            make_logarithmic(axis, "xy" if power_law else "y")
        set_title(axis, name.replace("_", " "))
        axis.set(xlabel=along["name"] if along else "entry")
        axis.legend(fontsize="small")
    return figure


def _shades(count: int) -> np.ndarray:
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0.9, 0, count))


def _draw_laws(series: dict[str, np.ndarray], fits: dict[str, Fit]) -> Figure:
    figure, axes = panels(len(fits), 3.2, 2.8)
    for axis, (name, fit) in zip(axes, fits.items()):
        shown = series["time"] >= fit.window[0] / 10
        axis.axvspan(*fit.window, color="0.92", label="window of the fit")
        axis.plot(series["time"][shown], series[name][shown])
        axis.plot(fit.window, fit(np.array(fit.window)), "k--", label=str(fit))
        set_title(axis, name.replace("_", " "))
        axis.set(xlabel="t")
        make_logarithmic(axis, "xy" if fit.power_law else "x")
        axis.legend(fontsize="small")
    return figure
