"""What a run was asked to do. It is kept with the results, so that resuming needs no options."""

from __future__ import annotations

import argparse
import json
import platform
import re
from math import prod
from pathlib import Path
from typing import Any

from ..errors import FileFormatError, require_integer, require_positive
from ..machine.memory import available_bytes
from ..runs.files import replacing
from .catalogue import MODELS, default_parameters, parse_parameters
from .initial_data import resolution_of

FILE, FORMAT_VERSION = "settings.json", 1
#: The only settings that may change when a run resumes.
_ADJUSTABLE = ("stop_time", "snapshots")


def given_settings(options: argparse.Namespace) -> dict[str, Any]:
    """Those that the command line states."""
    names = ("model", "order", "dt", "rtol", "regularize", "seed", "initial", *_ADJUSTABLE)
    settings = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    for name in {"dt", "rtol", "stop_time"} & set(settings):
        require_positive(f"--{name.replace('_', '-')}", settings[name])
    if "snapshots" in settings:
        require_integer("--snapshots", settings["snapshots"], 1)
    if options.resolution:
        sizes = re.split(r"[x×, ]+", " ".join(options.resolution).strip().lower())
        if not all(size.isdecimal() for size in sizes):
            raise ValueError(f"--resolution must look like 256 or 64x64x64, not {' '.join(options.resolution)!r}.")
        settings["resolution"] = [int(size) for size in sizes] * (options.dimensions or 2 if len(sizes) == 1 else 1)
    if options.dimensions and len(settings.get("resolution", ())) != options.dimensions:
        raise ValueError("--dimensions needs a --resolution of one size, or of that many sizes.")
    return {**settings, "parameters": parse_parameters(options.model, options.set)}


def for_new_run(given: dict[str, Any]) -> dict[str, Any]:
    model = MODELS[given["model"]]
    defaults = {
        "order": 2 if given.get("regularize") else 4,
        "dt": None,
        "rtol": None if "dt" in given else 1e-4,
        "regularize": False,
        "resolution": resolution_of(Path(given["initial"])) if "initial" in given else list(model.shape),
        "stop_time": model.typical_time,
        "snapshots": 25,
        "seed": model.seed,
        "initial": None,
    }
    return {**defaults, **given, "parameters": {**default_parameters(given["model"]), **given["parameters"]}}


def for_resumed_run(given: dict[str, Any], directory: Path) -> dict[str, Any]:
    try:
        record = json.loads((directory / FILE).read_text(encoding="utf-8-sig"))
        version, saved = record["format_version"], record["settings"]
        stated = {**given, **given["parameters"]}
        known = {**saved, **saved["parameters"]}
    except (ValueError, KeyError, TypeError) as error:
        raise FileFormatError(
            f"{directory / FILE} is damaged ({error}). Delete it, and give the run's options again."
        ) from None
    if version > FORMAT_VERSION:
        raise FileFormatError(
            f"{directory / FILE} has format version {version}, which is too new. Upgrade dedalus_etdms."
        )
    for name, value in stated.items():
        if name not in ("parameters", *_ADJUSTABLE) and value != known.get(name):
            raise ValueError(
                f"The run in {directory} has {name} = {known.get(name)}, not {value}. Leave the option out."
            )
    return {**saved, **{name: given[name] for name in _ADJUSTABLE if name in given}}


def save(settings: dict[str, Any], directory: Path, rank_count: int) -> None:
    versions = {"python": platform.python_version()}
    for name in ("dedalus_etdms", "dedalus", "numpy", "scipy", "numba", "h5py", "mpi4py"):
        versions[name] = __import__(name).__version__
    record = {"format_version": FORMAT_VERSION, "settings": settings, "versions": versions, "ranks": rank_count}
    with replacing(directory / FILE) as draft:
        draft.write_text(json.dumps(record, indent=2) + "\n")


def require_memory(settings: dict[str, Any], ranks: Any) -> None:
    """Refuse a resolution before anything is allocated. The peak comes when Dedalus's evaluator checks the plan."""
    shape, dealias = settings["resolution"], require_positive("dealias", settings["parameters"]["dealias"])
    needed = prod(shape) * (200 + (210 + 70 * len(shape)) * dealias ** len(shape)) / ranks.size
    available = -ranks.max(-available_bytes(ranks.comm))
    if needed > available:
        raise ValueError(
            f"The resolution {'x'.join(map(str, shape))} needs about {needed / 2**30:.3g} GB of memory on each rank, "
            f"but there are {available / 2**30:.3g} GB. Lower it, or run on more nodes."
        )
