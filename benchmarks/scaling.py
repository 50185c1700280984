"""Time and memory per mode from small boxes to large ones, against the growth of the FFTs' own. One process each."""

import json
import math
import sys

from common import film, film_transforms, fixed_steps, in_new_process, memory_in_use, report, seconds_per_call

import dedalus_etdms as etd


def measure(shape):
    fixed_steps(film(etd.ETDMS2, (8,) * len(shape)))()  # So that the libraries are not counted.
    before = memory_in_use()
    step = fixed_steps(film(etd.ETDMS2, shape))
    step()
    memory = 2**20 * (memory_in_use() - before) / math.prod(shape)
    cost = seconds_per_call({"step": step, "transforms": film_transforms(shape)}, rounds=5)
    return cost["step"] / cost["transforms"], memory


if sys.argv[1:]:
    print(json.dumps(measure(tuple(map(int, sys.argv[1:])))))
else:
    for small, large, dimensions in ((256, 2048, 2), (64, 192, 3)):
        (time_before, memory_before), (time, memory) = (
            in_new_process(__file__, *[n] * dimensions) for n in (small, large)
        )
        name = f"{small} to {large} in {dimensions}D"
        report(f"{name}: a step / its transforms at {large}", time)
        report(f"{name}: growth of that ratio", time / time_before, at_most=1.5)
        report(f"{name}: peak bytes per mode at {large}", memory)
        report(f"{name}: growth of that (the FFTs' is 1)", memory / memory_before, at_most=1.5)
