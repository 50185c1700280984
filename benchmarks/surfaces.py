"""Steps on the sphere, in a disk and in an annulus, against Dedalus's own schemes. Name some parts, or run all."""

import sys
from pathlib import Path

import dedalus.public as d3
from common import fixed_steps, report, seconds_per_call

import dedalus_etdms as etd

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support import surfaces

PARTS = {
    "sphere": (surfaces.shallow_water, (256, 128), 0.35),
    "large-sphere": (surfaces.shallow_water, (512, 256), 0.35),
    "disk": (surfaces.librating_disk, (32, 128), 0.5),
    "annulus": (surfaces.annular_convection, (256, 64), 0.5),
}

for part in sys.argv[1:] or PARTS:
    build, shape, most = PARTS[part]
    for ours, stock in ((etd.ETDMS2, d3.SBDF2), (etd.ETDRK2, d3.RK222)):
        cost = seconds_per_call({x: fixed_steps(build(shape).build_solver(x)) for x in (ours, stock)}, rounds=5)
        report(f"{part} at {shape}: {ours.__name__} / {stock.__name__}", cost[ours] / cost[stock], at_most=most)
