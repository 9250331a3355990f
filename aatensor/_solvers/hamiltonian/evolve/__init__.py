"""Time evolution: one stepping loop (`loop.py`), and the routes that it drives.

`in_bases.py` holds the wave in a basis for each axis, and steps with one of the `integrators`.
`on_grids.py` holds it on Fourier grids, and `nonlinear.py` extends that to condensates.
`on_levels.py` takes a few discrete levels through pulses with whole matrices.
`propagation.py` is the entry point, which starts a route and, if need be, starts it again.
"""
