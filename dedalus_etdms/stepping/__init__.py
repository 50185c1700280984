"""Time stepping, in four parts. Only the last one knows of Dedalus.

- `methods` compute one `Step` from a state and a step size.
- The `integrator` owns the state, the time and the past. It proposes steps through a method, and commits them.
- A controller in `control` chooses among the steps that the integrator can propose.
- The `timestepper` is what Dedalus calls, and what users hold.
"""
