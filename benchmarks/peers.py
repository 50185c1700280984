"""Error against wall time on one core, for our schemes and every peer. Needs `pip install ".[peers]"`."""

import argparse
import itertools
import logging
import os
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import relative_error, report
from rivals.methods import adaptive, methods_for
from rivals.problems import OTHER_SPLITS, PROBLEMS

import dedalus_etdms as etd

ERRORS = 10.0 ** np.arange(-3, -9, -1)
COLOURS = {"ours": "C3", "rkstiff": "C0", "exponax": "C2", "Dedalus": "0.45"}
#: On Waves at an error of 1e-4, by how much we mean to beat each family.
HEADLINES = {"rkstiff": 5, "exponax": 30, "Dedalus": 100}


def ladder(run, reference, longest):
    """(seconds, error) at rising effort, until the error is small or a run takes `longest`."""
    points, level = [], 0
    while level < 20:
        began = time.perf_counter()
        try:
            seconds, values = run(level)
            seconds = min([seconds] + [run(level)[0] for _ in range(6 if seconds < 0.05 else int(seconds < 0.7))])
            error = relative_error(values, reference)
        except (ArithmeticError, RuntimeError):
            seconds, error = time.perf_counter() - began, np.nan
        if error < 10:
            points.append((seconds, error))
        if error < 5e-9 or seconds > longest:
            break
        # Far from every target, skip levels, but land just past the cap.
        room = np.log(1.1 * longest / max(seconds, 1e-9)) / np.log(1.5)
        level += min(room, 3 if seconds > 0.3 and not error < 1e-2 else 2 if seconds > 2 else 1)
    return points, seconds


def time_to(target, points, longest_run):
    """The seconds to reach an error, and whether that is only a lower bound because no run got there."""
    for before, (seconds, error) in itertools.pairwise([None, *points]):
        if error <= target:
            if before is None:
                return seconds, False
            share = np.log(before[1] / target) / np.log(before[1] / error)
            return before[0] * (seconds / before[0]) ** share, False
    return longest_run, True


def cap(key, family, name, ours):
    """Seconds after which a method's runs stop growing. A peer's lies past the point where it could spoil a target."""
    if family == "ours":
        return 5 if "Adaptive" in name else 0.4
    if family == "rkstiff" or (key, name) == ("waves", "SBDF4, ramped"):
        return 30 if family == "rkstiff" else 60  # These confirm the references.
    if key == "waves" and "ramped" in name:
        return 1.1 * HEADLINES[family] * ours[1][0]
    return max(1.3 * ours[-1][0], 0.5)


def race(make, splits, reference, longest):
    """The set-up time, the points for each split, and the best time to each error."""
    curves, times = [], []
    for problem in splits:
        began = time.perf_counter()
        run = make(problem)
        set_up = time.perf_counter() - began
        points, longest_run = ladder(run, reference, longest)
        curves.append(points)
        times.append([time_to(error, points, longest_run) for error in ERRORS])
    return set_up, curves, [fastest(column) for column in zip(*times)]


def fastest(times):
    """A measured time counts before a mere lower bound. Bounds are caps, which lie above every time of interest."""
    return min(times, key=lambda entry: entry[::-1])


def compare(key, axis, families):
    problem = PROBLEMS[key]
    splits = [problem, *([OTHER_SPLITS[key]] if key in OTHER_SPLITS else [])]
    reference = adaptive(problem, etd.ETDMS(6))(15)[1]
    print(f"\n{problem.name}: seconds to reach each error (> where no run within the cap did)")
    print(f"{'':26}{'set-up':>8}" + "".join(f"{error:10.0e}" for error in ERRORS))
    best, closest = {}, np.inf
    styles = {family: itertools.cycle(["o-", "s-", "^--", "v--", "d--", "x:"]) for family in COLOURS}
    for (family, name), make in methods_for(problem).items():
        if family not in families:
            continue
        set_up, curves, times = race(make, splits, reference, cap(key, family, name, best.get("ours")))
        print(f"{name:26}{set_up:8.2f}" + "".join(f"{'>' * bound + f'{x:.3g}':>10}" for x, bound in times), flush=True)
        # On Waves only the ramped runs get the long cap: equal steps need many times as long.
        if key != "waves" or family in ("ours", "rkstiff") or "ramped" in name:
            best[family] = [fastest(pair) for pair in zip(best.get(family, times), times)]
        if family != "ours":
            closest = min([closest, *(error for points in curves for _, error in points)])
        style = next(styles[family])
        for points, label in zip(curves, (name, None)):
            axis.loglog(*np.transpose(points).reshape(2, -1), style, color=COLOURS[family], label=label, ms=3, lw=1)

    report("    the reference, against the most accurate peer run", closest, at_most=1e-8)
    for column, error in enumerate(ERRORS):
        (seconds, bound), family = min((best[family][column], family) for family in best if family != "ours")
        report(
            f"    at {error:.0e}: the best peer ({family}) / ours{', at least' * bound}",
            seconds / best["ours"][column][0],
            at_least=1,
        )
    for family in HEADLINES.keys() & best.keys() if key == "waves" else ():
        seconds, bound = best[family][1]
        report(
            f"    at 1e-04: {family} / ours{', at least' * bound}",
            seconds / best["ours"][1][0],
            at_least=HEADLINES[family],
        )
    axis.set(title=problem.name, xlabel="seconds", ylabel="relative error", ylim=(1e-10, 2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--peers", nargs="+", choices=HEADLINES, default=list(HEADLINES))
    parser.add_argument("--picture", type=Path, default=Path("output/peers.png"))
    args = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})  # JAX would use every core.
    logging.disable(logging.WARNING)
    figure, axes = plt.subplots(2, 2, figsize=(12, 9), layout="constrained")
    with np.errstate(all="ignore"):
        for key, axis in zip(args.problems, axes.flat):
            compare(key, axis, ["ours", *args.peers])
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    args.picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.picture, dpi=90)
