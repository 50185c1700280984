"""The cost of a step of NSS at order 2, against its FFTW transforms and against Dedalus's SBDF2."""

import dedalus.public as d3
from common import changing_steps, film, film_transforms, fixed_steps, report, seconds_per_call

import dedalus_etdms as etd

for shape in [(256, 256), (512, 512), (64, 64, 64), (224, 224)]:  # The last has the factor 7, so FFTW does it all.
    name = "×".join(map(str, shape))
    actions = {
        "transforms": film_transforms(shape),
        "fixed": fixed_steps(film(etd.ETDMS2, shape)),
        "changing": changing_steps(film(etd.ETDMS2, shape)),
    }
    actions["dealiased"] = fixed_steps(film(etd.ETDMS2, shape, dealias=1.5))
    actions["padded"] = film_transforms(tuple(3 * size // 2 for size in shape))
    if shape == (256, 256):
        actions["stock"] = fixed_steps(film(d3.SBDF2, shape))
    cost = seconds_per_call(actions)
    report(f"{name}: a step", 1e3 * cost["fixed"], unit="ms")
    report(f"{name}: a step / its transforms", cost["fixed"] / cost["transforms"], at_most=1.6)
    report(f"{name}: the same with a new dt at every step", cost["changing"] / cost["transforms"], at_most=2.5)
    report(f"{name}: dealiased by 3/2 / transforms of the padded grid", cost["dealiased"] / cost["padded"])
    if "stock" in cost:
        report(f"{name}: an SBDF2 step / ours", cost["stock"] / cost["fixed"], at_least=15)
