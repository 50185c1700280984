"""What a run was asked to do. It is kept with the results, so that resuming needs no options."""

from __future__ import annotations

import argparse
import json
import platform
import re
import sys
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from math import prod
from pathlib import Path
from typing import Annotated, Optional, get_type_hints

import msgspec

from ..errors import FileFormatError, require_integer, require_number, require_order, require_positive
from ..flows.box import BOUNDARIES
from ..parallel.memory import available_bytes
from ..parallel.ranks import Ranks
from ..runs.files import replacing
from .catalogue import Entry, Value
from .edited_json import read_json, require_entries
from .initial_data import IF_TIME, resolution_of
from .selection import Selection

FILE, FORMAT_VERSION = "settings.json", 3
DEFAULT_RTOL = 1e-4
#: The only settings that may change when a run resumes.
ADJUSTABLE = ("stop_time", "snapshots", "until_steady")
#: With --until-steady the stop time is this many typical times, and the fields may change by this much in one of them.
_LONGEST_WAIT, _STEADY_CHANGE = 1e4, 1e-6
#: Stands for --until-steady without a number.
DEFAULT_TOLERANCE = -1.0
#: Each snapshot is a file of its own, so their number is limited.
_MOST_SNAPSHOTS = 100_000
_NEEDS_RESOLUTION = "--dimensions needs a --resolution of one size, or of that many sizes."
_Finite = Annotated[float, msgspec.Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
#: The type that a model's parameter must have in the file, by its name in `Entry.types`.
_PARAMETER_TYPES: dict[str, object] = {"float": _Finite, "int": int, "bool": bool, "str": str}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that defines a run. The names of the fields are the keys under "settings" in settings.json."""

    order: int
    #: The fixed step, or the tolerance of adaptive steps. The other one is None.
    dt: float | None
    rtol: float | None
    regularize: bool
    resolution: list[int]
    stop_time: float
    #: The tolerance of the steady state at which the run ends, if it should.
    until_steady: float | None
    snapshots: int
    seed: int
    #: The path of the initial data, or None to start from the model's noise.
    initial: str | None
    #: Which of its arrays, and which of its times.
    initial_name: str | None = None
    initial_time: float | None = None
    #: The mean and the noise to apply to the initial data, if --set gave them together with --initial.
    initial_changes: dict[str, float]
    model: str
    parameters: dict[str, Value]
    #: One for each axis.
    boundary: list[str]
    #: The checksum of the user's file, or None for a model of ours.
    source: str | None


@dataclass(frozen=True, kw_only=True)
class Request:
    """The settings that a command line states. None means that the option was left out."""

    model: str
    order: int | None
    dt: float | None
    rtol: float | None
    regularize: bool | None
    seed: int | None
    initial: str | None
    initial_name: str | None
    initial_time: float | None
    stop_time: float | None
    until_steady: float | None
    snapshots: int | None
    resolution: list[int] | None
    dimensions: int | None
    #: One for all axes, or one for each.
    boundary: list[str] | None
    #: Only those given with --set.
    parameters: dict[str, Value]


def parse_request(options: argparse.Namespace, entry: Entry) -> Request:
    for flag, value in (("--dt", options.dt), ("--rtol", options.rtol), ("--stop-time", options.stop_time)):
        if value is not None:
            require_positive(flag, value)
    if options.until_steady not in (None, DEFAULT_TOLERANCE):
        require_positive("--until-steady", options.until_steady)
    if options.order is not None:
        require_order("--order", options.order)
    if options.snapshots is not None:
        _require_snapshots("--snapshots", options.snapshots)
    if options.initial_time is not None:
        require_number("--initial-time", options.initial_time)
    return Request(
        model=entry.name,
        order=options.order,
        dt=options.dt,
        rtol=options.rtol,
        regularize=options.regularize,
        seed=options.seed,
        initial=options.initial,
        initial_name=options.initial_name,
        initial_time=options.initial_time,
        stop_time=options.stop_time,
        until_steady=options.until_steady,
        snapshots=options.snapshots,
        resolution=_parse_resolution(options.resolution, options.dimensions),
        dimensions=options.dimensions,
        boundary=_parse_boundary(options.boundary),
        parameters=entry.parse(options.set),
    )


def _require_snapshots(name: str, count: int) -> None:
    if require_integer(name, count, 1) > _MOST_SNAPSHOTS:
        raise ValueError(f"{name} must be at most {_MOST_SNAPSHOTS}, not {count}, because each is a file of its own.")


def _parse_resolution(words: list[str] | None, dimensions: int | None) -> list[int] | None:
    resolution = []
    if words:
        sizes = re.split(r"[x×, ]+", " ".join(words).strip().lower())
        if not all(size.isdecimal() for size in sizes):
            raise ValueError(f"--resolution must look like 256 or 64x64x64, not {' '.join(words)!r}.")
        resolution = [int(size) for size in sizes] * (dimensions or 2 if len(sizes) == 1 else 1)
    if dimensions and resolution and len(resolution) != dimensions:
        raise ValueError(_NEEDS_RESOLUTION)
    return resolution or None


def _parse_boundary(words: list[str] | None) -> list[str] | None:
    if words is None:
        return None
    text = re.sub(r"no[-_– ]?flux", "no-flux", " ".join(words).lower())
    kinds = re.findall(r"[^\s,;]+", text)
    if not kinds or any(kind not in BOUNDARIES for kind in kinds):
        raise ValueError(
            "--boundary must be periodic, no-flux or wall, or one for each axis as in periodic,wall, "
            f"not {' '.join(words)!r}."
        )
    return kinds


def _by_axis(boundary: Sequence[str], resolution: list[int]) -> list[str]:
    kinds = [boundary] if isinstance(boundary, str) else list(boundary)
    if len(kinds) not in (1, len(resolution)):
        raise ValueError(f"The boundary lists {len(kinds)} axes, but the resolution has {len(resolution)}.")
    return kinds * len(resolution) if len(kinds) == 1 else kinds


def for_new_run(request: Request, entry: Entry) -> Settings:
    """The request, with defaults for what it leaves out."""
    parameters = entry.defaults | request.parameters
    if missing := [name for name in entry.types if name not in parameters]:
        raise ValueError(f"{entry.name} has no default for {missing[0]}. Give it with --set {missing[0]}=...")
    model = entry.preview(parameters)
    request = _with_steady_defaults(request, model.typical_time)
    if (stop_time := request.stop_time or model.typical_time) is None:
        raise ValueError(f"Give --stop-time, or give {entry.name} a typical_time.")
    if require_number("temperature", model.temperature, 0) and not request.dt:
        raise ValueError(
            "With a temperature the steps must be fixed. Give --dt: try the shortest step that history.png shows in "
            "the nonlinear phase of a run without noise, and halve it to check the statistics."
        )
    if not isinstance(model.shape, list | tuple):
        raise ValueError(f"shape must list one to three sizes, such as (128, 128), not {model.shape!r}.")
    boundary, resolution = request.boundary or model.boundary, request.resolution
    selection = Selection.parse(request.initial_name, request.initial_time)
    if selection != Selection() and not request.initial:
        raise ValueError("--initial-name and --initial-time choose from a file. Give it with --initial.")
    if resolution is None and request.initial:
        resolution = resolution_of(Path(request.initial), model, boundary, selection)
        if request.dimensions not in (None, len(resolution)):
            raise ValueError(f"{request.initial} has {len(resolution)} axes, not {request.dimensions}. {IF_TIME}")
    resolution = resolution or list(model.shape)
    if request.dimensions not in (None, len(resolution)):
        raise ValueError(_NEEDS_RESOLUTION)
    changed = [name for name in ("mean", "noise") if request.initial and name in request.parameters]
    default_order = 2 if request.regularize or model.temperature else 4
    return Settings(
        order=default_order if request.order is None else request.order,
        dt=request.dt,
        rtol=None if request.dt else request.rtol or DEFAULT_RTOL,
        regularize=bool(request.regularize),
        resolution=resolution,
        stop_time=require_positive("typical_time", stop_time),
        until_steady=request.until_steady,
        snapshots=request.snapshots or 25,
        seed=model.seed if request.seed is None else request.seed,
        initial=request.initial,
        initial_name=request.initial_name,
        initial_time=request.initial_time,
        initial_changes={name: require_number(name, parameters[name]) for name in changed},
        model=request.model,
        parameters=parameters,
        boundary=_by_axis(boundary, resolution),
        source=entry.checksum,
    )


def _with_steady_defaults(request: Request, typical_time: float | None) -> Request:
    if request.until_steady is None or (scale := typical_time or request.stop_time) is None:
        return request
    tolerance = _STEADY_CHANGE / scale if request.until_steady == DEFAULT_TOLERANCE else request.until_steady
    return replace(request, until_steady=tolerance, stop_time=request.stop_time or _LONGEST_WAIT * scale)


def for_resumed_run(request: Request, entry: Entry, saved: Settings, directory: Path) -> Settings:
    """The settings that the directory has saved. Raise if the request contradicts one that must not change."""
    if request.until_steady is not None:
        typical_time = entry.preview(entry.defaults | saved.parameters).typical_time
        stop_time = request.stop_time or (saved.stop_time if saved.until_steady or not typical_time else None)
        request = _with_steady_defaults(replace(request, stop_time=stop_time), typical_time)
    if request.boundary:
        request = replace(request, boundary=_by_axis(request.boundary, saved.resolution))
    own = {**asdict(saved), "dimensions": len(saved.resolution)}
    for stated, known in (asdict(request), own), (request.parameters, entry.defaults | saved.parameters):
        for name, value in stated.items():
            if value is not None and name not in ("parameters", *ADJUSTABLE) and value != known.get(name):
                raise ValueError(
                    f"The run in {directory} has {name} = {known.get(name)}, not {value}. Leave the option out."
                )
    return replace(saved, **{name: getattr(request, name) or getattr(saved, name) for name in ADJUSTABLE})


def load(path: Path, entry: Entry) -> Settings:
    try:
        record = read_json(path)
        version = require_integer("format_version", record.get("format_version"), 1)
        if version <= FORMAT_VERSION:
            return _from_record(record.get("settings"), version, entry)
    except ValueError as error:
        raise FileFormatError(
            f"{path} is damaged: {str(error).rstrip('.')}. Mend it, or delete it and give the run's options again."
        ) from None
    raise FileFormatError(f"{path} has format version {version}, which is too new. Upgrade dedalus_etdms.")


def _from_record(saved: object, version: int, entry: Entry) -> Settings:
    """The file may have been edited by hand, so it gets the checks that the options get."""
    if not isinstance(saved, dict):
        raise ValueError('it has no "settings" with entries')
    if version == 1:
        saved = {"boundary": ["periodic"], "source": None, "initial_changes": {}, "until_steady": None, **saved}
    if version <= 2:
        saved = {"initial_name": None, "initial_time": None, **saved}
    require_entries(saved, get_type_hints(Settings), complete=True)
    settings = Settings(**saved)
    if settings.model == entry.name:  # For another model, `for_resumed_run` gives a clearer error.
        # A parameter may be missing if the user has edited their model, or if the file has format 1, when our models
        # had fewer.
        complete = version > 1 and entry.path is None
        types = {name: _PARAMETER_TYPES[kind] for name, kind in entry.types.items()}
        types["length"] = _Finite | list[_Finite]
        for name, default in entry.defaults.items():
            if default is None and name != "length":
                types[name] = Optional[types[name]]  # noqa: UP045
        require_entries(settings.parameters, types, complete)
    if (settings.dt is None) == (settings.rtol is None):
        raise ValueError("exactly one of dt and rtol must be null")
    for name in ("dt" if settings.rtol is None else "rtol", "stop_time"):
        require_positive(name, saved[name])
    if settings.until_steady is not None:
        require_positive("until_steady", settings.until_steady)
    require_order("order", settings.order)
    require_integer("seed", settings.seed, 0)
    _require_snapshots("snapshots", settings.snapshots)
    if not 1 <= len(settings.resolution) <= 3 or not all(4 <= size < 2**31 for size in settings.resolution):
        raise ValueError(f"resolution must list one to three sizes of at least 4, not {settings.resolution}")
    if not set(settings.boundary) <= set(BOUNDARIES):
        raise ValueError(f"boundary must list periodic, no-flux or wall, not {settings.boundary}")
    require_entries(settings.initial_changes, {"mean": _Finite, "noise": _Finite}, complete=False)
    return replace(settings, boundary=_by_axis(settings.boundary, settings.resolution))


def save(settings: Settings, directory: Path, rank_count: int) -> None:
    versions = {"python": platform.python_version()}
    for name in ("dedalus_etdms", "dedalus", "numpy", "scipy", "numba", "h5py", "mpi4py"):
        versions[name] = __import__(name).__version__
    record = {"format_version": FORMAT_VERSION, "settings": asdict(settings), "versions": versions, "ranks": rank_count}
    with replacing(directory / FILE) as draft:
        draft.write_text(json.dumps(record, indent=2) + "\n")


def require_memory(settings: Settings, entry: Entry, ranks: Ranks) -> None:
    """Refuse a resolution that would not fit in memory, before anything is allocated.

    The estimate is for the first step. That needs the most, because it also evaluates the right side with Dedalus, to
    check the compiled one.
    """
    model = entry.preview(settings.parameters)
    shape, dealias = settings.resolution, require_positive("dealias", model.dealias)
    numbers = prod(shape) * len(model.field_names) * (2 if model.dtype is complex else 1)
    images = 2 ** settings.boundary.count("no-flux")  # Dedalus evaluates on the mirror images too.
    needed = numbers * (200 + images * (210 + 70 * len(shape)) * dealias ** len(shape)) / ranks.size
    available = ranks.min(available_bytes(ranks.comm))
    if needed > available:
        raise ValueError(
            f"The resolution {'x'.join(map(str, shape))} needs about {needed / 2**30:.3g} GB of memory on each rank, "
            f"but there are {available / 2**30:.3g} GB. Lower it, or run on more nodes."
        )
