"""Error against wall time on one core, for our schemes and every peer. Needs `pip install ".[peers]"`."""

import argparse
import itertools
import json
import logging
import os
import time
from pathlib import Path

import numpy as np
from common import relative_error, report
from rivals.curves import Curve, fastest, time_again
from rivals.methods import DEFAULT, adaptive, long_time_methods, methods_for
from rivals.picture import draw
from rivals.problems import LONG, LONG_EXPLICIT_SPLIT, OTHER_SPLITS, PROBLEMS

import dedalus_etdms as etd

PEERS = ["CVODE", "rkstiff", "exponax", "Dedalus"]
#: On the thin film at an error of 1e-4, by how much we mean to beat each family.
HEADLINES = {"rkstiff": 5, "exponax": 30, "Dedalus": 100}
#: On the long problem: the seconds after which the runs of an implicit and of an explicit method stop growing.
IMPLICIT_CAP, EXPLICIT_CAP = 30, 15


def cap(key, family, name, ours):
    """Seconds after which a method's runs stop growing. A peer's lies well past our own time."""
    if family == "ours":
        return 5 if "ETDMS" in name and "Adaptive" in name else 1 if "ETDRK" in name else 0.4
    if (key, name) == ("film", "Dedalus SBDF4, ramped"):
        return 70  # It confirms this reference, and rkstiff the others.
    if family == "rkstiff":
        return 15 if key == "film" else 30
    our_time = lambda error: fastest(ours, error).time_to(error)[1]
    if key == "film" and "ramped" in name:
        return max(1.1 * HEADLINES["exponax"] * our_time(1e-4), 10 if family == "exponax" else 0)
    return max(2 * our_time(PROBLEMS[key].errors[-1]), 0.5)


def long_race(families):
    """As `race`. Errors are relative to c − ½, and each method has one split."""
    problem, curves, set_ups = PROBLEMS[LONG], {}, {}
    reference = adaptive(problem, etd.ETDMS(5), loosest=3e-4)(5)[1]  # At rtol = 1e-7
    for (family, name), make in long_time_methods(EXPLICIT_CAP).items():
        if family in families:
            implicit, began = family in ("ours", "CVODE"), time.perf_counter()
            curve = Curve(name, make(problem if implicit else LONG_EXPLICIT_SPLIT), origin=0.5)
            set_ups[name] = time.perf_counter() - began
            curve.climb(
                reference, IMPLICIT_CAP if implicit else EXPLICIT_CAP, problem.errors[-1], stride=1 if implicit else 3
            )
            curves[family] = [curve]
    time_again(curves.values(), problem.errors, patience=10)
    return curves, set_ups


def race(key, families):
    """Each family's curves, one for each method and split, and the set-up time of each method."""
    problem = PROBLEMS[key]
    reference = adaptive(problem, etd.ETDMS(6), atol=0)(15)[1]
    curves, set_ups = {family: [] for family in families if family != "CVODE"}, {}
    for (family, name), make in methods_for(problem).items():
        for split in [problem, *([OTHER_SPLITS[key]] if key in OTHER_SPLITS else [])] if family in families else ():
            began = time.perf_counter()
            curve = Curve(name, make(split))
            set_ups[name] = time.perf_counter() - began
            curve.climb(reference, cap(key, family, name, curves["ours"]))
            curves[family].append(curve)
    time_again([*curves.values(), as_written(curves)], problem.errors, patience=2)
    if key == "film":
        time_again(curves.values(), [1e-4], patience=10)
    return curves, set_ups


def as_written(curves):
    """Our default method with the plain split, as a family of one."""
    return [next(curve for curve in curves["ours"] if curve.name == DEFAULT)]


def tabulate(problem, curves, set_ups):
    def row(label, set_up, members):
        times = [fastest(members, error).time_to(error) for error in problem.errors]
        print(f"{label:28}{set_up:>8}" + "".join(f"{'>' * bound + f'{x:.3g}':>10}" for bound, x in times))

    print(f"\n{problem.name}: seconds to reach each error (> where no run within the cap did)")
    print(f"{'':28}{'set-up':>8}" + "".join(f"{error:10.0e}" for error in problem.errors))
    row("Our default, as written", "", as_written(curves))
    for family, members in curves.items():
        row(f"The best of {family}", "", members)
        for name, splits in itertools.groupby(members, lambda curve: curve.name):
            row(f"  {name}", f"{set_ups[name]:.2f}", list(splits))


def judge(key, curves):
    peers = [family for family in curves if family != "ours"]
    if not peers:
        return
    errors = [point.error for family in peers for curve in curves[family] for point in curve.points]
    report(
        "    the reference, against the most accurate peer run",
        min(errors, default=np.nan),
        at_most=PROBLEMS[key].errors[-1],
    )

    def lead(families, error, target, name="ours"):
        best = {family: fastest(curves[family], error).time_to(error) for family in families}
        rival = min(families, key=lambda family: best[family][1])
        bound, theirs = best[rival]
        we_fell_short, ours = fastest(curves["ours"] if name == "ours" else as_written(curves), error).time_to(error)
        label = f"the best peer ({rival})" if len(families) > 1 else rival
        report(
            f"    at {error:.0e}: {label} / {name}{', at least' * bound}",
            np.nan if we_fell_short else theirs / ours,
            at_least=target,
        )

    for name, target in (("ours", 1), ("our default", None)):
        for error in PROBLEMS[key].errors:
            lead(peers, error, target, name)
    for family in peers if key == "film" else ():
        lead([family], 1e-4, HEADLINES[family])
    if key == "ks" and "exponax" in peers:
        lead(["exponax"], 1e-4, 0.5, "our default")


def compare_at_equal_steps(curves):
    """Our ETDRK4 against exponax's, with the same steps, in turns."""
    names = ("ETDRK4", "exponax ETDRK4")
    ours, theirs = (next((x for family in curves.values() for x in family if x.name == name), None) for name in names)
    if ours and theirs:
        level = next(point.level for point in ours.points[::-1] if point.error > 1e-7 and point.seconds < 0.5)
        seconds = np.median([[curve.sample(level)[0] for curve in (ours, theirs)] for _ in range(5)], axis=0)
        errors = [relative_error(curve.run(level)[1], ours.reference) for curve in (ours, theirs)]
        report("    ETDRK4 at equal steps: exponax's time / ours", seconds[1] / seconds[0], at_least=1)
        report("        its error / ours", errors[1] / errors[0])


def panel(problem, curves):
    """Every run of every method, in the form that is saved and drawn."""
    runs = [
        {
            "family": family,
            "method": curve.name,
            "default": curve is as_written(curves)[0],
            "seconds": [point.seconds for point in curve.points],
            "errors": [point.error for point in curve.points],
        }
        for family, members in curves.items()
        for curve in members
    ]
    return {"title": problem.name, "smallest error": problem.errors[-1], "curves": runs}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    parser.add_argument("--picture", type=Path, default=Path("output/peers.png"), help="its data goes beside it")
    parser.add_argument("--redraw", action="store_true", help="only draw the picture, from the data beside it")
    args = parser.parse_args()
    if args.redraw:
        draw(json.loads(args.picture.with_suffix(".json").read_text()), args.picture)
        parser.exit()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # JAX would use every core.
    logging.disable(logging.WARNING)
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    panels, families, began = [], ["ours", *args.peers], time.perf_counter()
    with np.errstate(all="ignore"):
        for key in args.problems:
            curves, set_ups = long_race(families) if key == LONG else race(key, families)
            tabulate(PROBLEMS[key], curves, set_ups)
            judge(key, curves)
            compare_at_equal_steps(curves)
            report("    this benchmark so far", (time.perf_counter() - began) / 60, at_most=20, unit="min")
            panels.append(panel(PROBLEMS[key], curves))
            args.picture.with_suffix(".json").write_text(json.dumps(panels))
    draw(panels, args.picture)
