"""What the command takes from a directory that has been used before."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path

from ..errors import FileFormatError, logger
from ..runs.checkpoint import saved_settings
from ..runs.folder import CHECKPOINT, discard_results
from ..runs.plots import PICTURES
from . import settings as run_settings
from .catalogue import Entry


def settings_to_resume(request: run_settings.Request, entry: Entry, directory: Path) -> run_settings.Settings | None:
    """From settings.json, which must agree with the checkpoint, or else from the checkpoint. None if neither has any."""
    path, checkpoint = directory / run_settings.FILE, directory / CHECKPOINT
    stored = saved_settings(checkpoint) if checkpoint.exists() else None
    if path.exists() or stored:
        saved = run_settings.load(path, entry) if path.exists() else run_settings.Settings(**stored or {})
        settings = run_settings.for_resumed_run(request, entry, saved, directory)
    else:
        if checkpoint.exists():
            logger.warning("%s is missing, so the options must be those with which the run began.", path)
        return None
    if stored:
        present = asdict(settings)
        for theirs, ours in (stored, present), (stored["parameters"], present["parameters"]):
            for name in {**theirs, **ours}:
                old, new = (list(x) if isinstance(x, tuple) else x for x in (theirs.get(name), ours.get(name)))
                if name not in ("parameters", *run_settings.ADJUSTABLE) and old != new:
                    raise FileFormatError(
                        f"{checkpoint} has {name} = {old}, but {path} has {new}. Delete {path.name} to go on with the "
                        "checkpoint's settings."
                    )
    return settings


def clear(directory: Path) -> None:
    """Remove an earlier run. Its checkpoint goes last, so that --resume works after a kill at any moment."""
    for name in (*PICTURES, run_settings.FILE):
        (directory / name).unlink(missing_ok=True)
    discard_results(directory)
