"""What a run was asked to do. It is kept with the results, so that resuming needs no options."""

from __future__ import annotations

import argparse
import json
import platform
import re
from dataclasses import asdict, dataclass, fields, replace
from math import prod
from pathlib import Path

from ..errors import FileFormatError, require_integer, require_order, require_positive
from ..machine.memory import available_bytes
from ..machine.ranks import Ranks
from ..runs.files import replacing
from .catalogue import MODELS, default_parameters, parse_parameters
from .initial_data import resolution_of

FILE, FORMAT_VERSION = "settings.json", 1
DEFAULT_RTOL = 1e-4
#: The only settings that may change when a run resumes.
_ADJUSTABLE = ("stop_time", "snapshots")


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
    snapshots: int
    seed: int
    #: The path of the initial data, or None to start from the model's noise.
    initial: str | None
    model: str
    parameters: dict[str, float]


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
    stop_time: float | None
    snapshots: int | None
    resolution: list[int] | None
    #: Only those given with --set.
    parameters: dict[str, float]


def parse_request(options: argparse.Namespace) -> Request:
    for flag, value in (("--dt", options.dt), ("--rtol", options.rtol), ("--stop-time", options.stop_time)):
        if value is not None:
            require_positive(flag, value)
    if options.order is not None:
        require_order("--order", options.order)
    if options.snapshots is not None:
        require_integer("--snapshots", options.snapshots, 1)
    return Request(
        model=options.model,
        order=options.order,
        dt=options.dt,
        rtol=options.rtol,
        regularize=options.regularize,
        seed=options.seed,
        initial=options.initial,
        stop_time=options.stop_time,
        snapshots=options.snapshots,
        resolution=_parse_resolution(options.resolution, options.dimensions),
        parameters=parse_parameters(options.model, options.set),
    )


def _parse_resolution(words: list[str] | None, dimensions: int | None) -> list[int] | None:
    resolution = []
    if words:
        sizes = re.split(r"[x×, ]+", " ".join(words).strip().lower())
        if not all(size.isdecimal() for size in sizes):
            raise ValueError(f"--resolution must look like 256 or 64x64x64, not {' '.join(words)!r}.")
        resolution = [int(size) for size in sizes] * (dimensions or 2 if len(sizes) == 1 else 1)
    if dimensions and len(resolution) != dimensions:
        raise ValueError("--dimensions needs a --resolution of one size, or of that many sizes.")
    return resolution or None


def for_new_run(request: Request) -> Settings:
    """The request, with defaults for what it leaves out."""
    model = MODELS[request.model]
    default_order = 2 if request.regularize else 4
    default_resolution = list(model.shape) if request.initial is None else resolution_of(Path(request.initial))
    return Settings(
        order=default_order if request.order is None else request.order,
        dt=request.dt,
        rtol=None if request.dt else request.rtol or DEFAULT_RTOL,
        regularize=bool(request.regularize),
        resolution=request.resolution or default_resolution,
        stop_time=request.stop_time or model.typical_time,
        snapshots=request.snapshots or 25,
        seed=model.seed if request.seed is None else request.seed,
        initial=request.initial,
        model=request.model,
        parameters={**default_parameters(request.model), **request.parameters},
    )


def for_resumed_run(request: Request, directory: Path) -> Settings:
    """The settings saved in the directory. Raise if the request contradicts one that must not change."""
    saved = _load(directory / FILE)
    known = {**asdict(saved), **saved.parameters}
    for name, value in {**asdict(request), **request.parameters}.items():
        if value is not None and name not in ("parameters", *_ADJUSTABLE) and value != known.get(name):
            raise ValueError(
                f"The run in {directory} has {name} = {known.get(name)}, not {value}. Leave the option out."
            )
    return replace(saved, **{name: getattr(request, name) or getattr(saved, name) for name in _ADJUSTABLE})


def _load(path: Path) -> Settings:
    try:
        record = json.loads(path.read_text(encoding="utf-8-sig"))
        version, saved = record["format_version"], record["settings"]
        if version <= FORMAT_VERSION:
            values = {field.name: saved[field.name] for field in fields(Settings)}
            return replace(Settings(**values), parameters={**saved["parameters"]})
    except (ValueError, KeyError, TypeError) as error:
        raise FileFormatError(f"{path} is damaged ({error}). Delete it, and give the run's options again.") from None
    raise FileFormatError(f"{path} has format version {version}, which is too new. Upgrade dedalus_etdms.")


def save(settings: Settings, directory: Path, rank_count: int) -> None:
    versions = {"python": platform.python_version()}
    for name in ("dedalus_etdms", "dedalus", "numpy", "scipy", "numba", "h5py", "mpi4py"):
        versions[name] = __import__(name).__version__
    record = {"format_version": FORMAT_VERSION, "settings": asdict(settings), "versions": versions, "ranks": rank_count}
    with replacing(directory / FILE) as draft:
        draft.write_text(json.dumps(record, indent=2) + "\n")


def require_memory(settings: Settings, ranks: Ranks) -> None:
    """Refuse a resolution that would not fit in memory, before anything is allocated.

    The estimate is for the first step. That needs the most, because it also evaluates the right side with Dedalus, to
    check the compiled one.
    """
    shape, dealias = settings.resolution, require_positive("dealias", settings.parameters["dealias"])
    needed = prod(shape) * (200 + (210 + 70 * len(shape)) * dealias ** len(shape)) / ranks.size
    available = -ranks.max(-available_bytes(ranks.comm))
    if needed > available:
        raise ValueError(
            f"The resolution {'x'.join(map(str, shape))} needs about {needed / 2**30:.3g} GB of memory on each rank, "
            f"but there are {available / 2**30:.3g} GB. Lower it, or run on more nodes."
        )
