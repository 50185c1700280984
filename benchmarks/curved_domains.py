"""Steps on curved domains, against Dedalus's own schemes. Name some parts, or run all."""

import sys
from pathlib import Path

import dedalus.public as d3
from common import fixed_steps, report, seconds_per_call

import dedalus_etdms as etd

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import curved

PARTS = {
    "sphere": (curved.shallow_water, (256, 128), 0.35),
    "large-sphere": (curved.shallow_water, (512, 256), 0.35),
    "disk": (curved.librating_disk, (32, 128), 0.5),
    "annulus": (curved.annular_convection, (256, 64), 0.5),
    "shell": (curved.convection_in_a_shell, (64, 32, 24), 0.5),
    "large-shell": (curved.convection_in_a_shell, (128, 64, 48), 0.5),
    "ball": (curved.convection_in_a_ball, (48, 24, 32), 0.5),
}

for part in sys.argv[1:] or PARTS:
    build, shape, most = PARTS[part]
    for ours, stock in ((etd.ETDMS2, d3.SBDF2), (etd.ETDRK2, d3.RK222)):
        cost = seconds_per_call({x: fixed_steps(build(shape).build_solver(x)) for x in (ours, stock)}, rounds=5)
        report(f"{part} at {shape}: {ours.__name__} / {stock.__name__}", cost[ours] / cost[stock], at_most=most)
