"""A derived flow against the handwritten equation, and the time to build a model in three dimensions."""

import json
import sys
import time

from common import film, fixed_steps, in_new_process, report, seconds_per_call

import dedalus_etdms as etd

if sys.argv[1:]:
    start = time.perf_counter()
    getattr(etd.models, sys.argv[1])(shape=(64, 64, 64)).problem.build_solver(etd.ETDMS4)
    print(json.dumps(time.perf_counter() - start))
else:
    derived = etd.models.NSS().problem.build_solver(etd.ETDMS2)
    cost = seconds_per_call({"derived": fixed_steps(derived), "by hand": fixed_steps(film(etd.ETDMS2, (256, 256)))})
    report("NSS at 256²: a derived step / a handwritten one", cost["derived"] / cost["by hand"], at_most=1.1)
    for name in sorted(set(etd.models.__all__) - {"Model"}):
        report(f"{name} at 64³: the model and its solver", in_new_process(__file__, name), at_most=3, unit="s")
