"""A bar on a terminal, and log lines elsewhere."""

from __future__ import annotations

import math
import sys
import time
from contextlib import ExitStack

from tqdm import tqdm

from ..errors import logger
from .terminal import fit_to_stdout

_BAR_INTERVAL, _LOG_INTERVAL = 0.1, 10.0

logger.addFilter(fit_to_stdout)


class Progress(ExitStack):
    """Reports how far a run has come between the times `start` and `stop`. Leaving its `with` block closes the bar."""

    def __init__(self, start: float, stop: float, enabled: bool) -> None:
        super().__init__()
        self._start, self._stop, self._bar = start, stop, None
        self._due = 0.0 if enabled else math.inf
        self._enabled = enabled
        if enabled and sys.stderr.isatty() and start < stop < math.inf:
            layout = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
            self._bar = self.enter_context(tqdm(total=1.0, bar_format=layout))

    def show(self, sim_time: float, iteration: int, step: float, last: bool = False) -> None:
        """Report the status, unless the previous report was too recent. The `last` one is always shown."""
        now = time.monotonic()
        if now < self._due and not (last and self._enabled):
            return
        status = f"t = {sim_time:.6g}, step {iteration}, dt = {step:.3g}"
        if self._bar is None:
            logger.info(status)
        else:
            self._bar.n = min(1, (sim_time - self._start) / (self._stop - self._start))
            self._bar.set_postfix_str(status)
        self._due = now + (_LOG_INTERVAL if self._bar is None else _BAR_INTERVAL)
