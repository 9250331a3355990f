"""How an exact solver divides its tolerance `tol` among the sources of error.

The solver approximates ("fits") each factor of the data by a sum of shifted Gaussian-like
functions, and propagates that sum in closed form. A source ``v(t) F(x)`` also needs a quadrature in
time. The code in `exact/` and `fitting/` reads the shares from here. In this tree each share is a
fraction of the tolerance of its parent:

    tol
    ├── the initial data: all of it, or INITIAL beside a source
    │   ├── ROUNDING_FIRST, if they must be rounded to one train
    │   └── FIT, split among the axes; each axis's residual counts FIT_MARGIN times
    │       ├── SATURATION
    │       ├── EXTENSION_NOISE
    │       ├── RIPPLES
    │       ├── SERIES
    │       └── UNCUT_END
    └── a source
        ├── SOURCE_FIT, shared out as for initial data
        ├── TIME_FACTOR
        ├── QUADRATURE
        └── SNAPSHOTS, if it is a callable

A source's shares are small because its solution can be far smaller than its integrand. If that, or
decay, or cancellation, magnifies the errors past `tol`, the solver tries again with a tighter
tolerance. Below, a *face* is a point at which the data are cut off: an end of their box, or a jump.
"""

DEFAULT_TOL = 1e-8

INITIAL = 1 / 2
ROUNDING_FIRST = 1 / 10
FIT = 1 / 2.5
FIT_MARGIN = 2
"""Safety factor on the residual of a fit. The residual is measured at about one point per grid
step, which can miss its peaks by this factor."""
SATURATION = 1 / 30
"""Share for the saturation, the error of a fit that does not fall with the step. It is small
because the cure, wider Gaussians (a larger D), costs little, and a floor near the target would
stall the search for a step."""
EXTENSION_NOISE = 1 / 10
"""Share for the rounding errors that are amplified when data are extrapolated past a face."""
UNCUT_END = 1 / 30
"""Data that are below this share of the target at an end of their box need no face there."""
RIPPLES, LEFT_OUT = 1 / 200, 1 / 10
"""These apply to data that contain an earlier result, and so the fine oscillating error of its fit.
Such data are resolved into piecewise polynomials only to the share `RIPPLES`, on each piece. The
error of their new fit then counts as at least the share `LEFT_OUT`."""

SERIES = 1.25
"""Share for what the fast evaluation of many times at once leaves out. That is mostly the residual
of the fit itself. At worst it adds this share to the residual, which `FIT_MARGIN` and the rest of
`tol` cover."""

SOURCE_FIT = 1 / 30
TIME_FACTOR = 1 / 100
QUADRATURE = 1 / 30
"""Share for the quadrature in time. It is divided further by 1 plus the total variation of ``v(t)``
over its largest value, and by `OVERSHOOT` for each axis."""
OVERSHOOT = 1.17
"""Factor by which a wave overshoots its data near a face, as in Fresnel's diffraction pattern. Near
a corner the wave overshoots on each axis."""
SNAPSHOTS = 1 / 1000
"""Share for writing a callable source as a sum of products ``v(t) F(x)``."""

BESIDE_GIVEN_STEPS = 1e-11
"""Tolerance for the solver's own choices when the user has set a step. The error of that step is
not known in advance, and the solver's errors should not show beside it."""
BELOW_GIVEN_STEPS = 1e-6
"""Once the error of the user's step is known, the error of the quadrature need not be less than
this fraction of it."""

# Floors, below which a tighter aim buys only time.
AXIS_FLOOR = 1e-15
"""The least relative error that is reported for one axis."""
ROUNDING_FLOOR = QUADRATURE_FLOOR = 1e-12
RETRY_FLOOR = 1e-17
