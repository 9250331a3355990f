"""An editor can show every public call."""

import inspect
import typing

import matplotlib.animation
import matplotlib.axes
import numpy as np
import pytest
from references import Bell, coherent_state, error

import aatensor as aa

LAZY = {"Axes": matplotlib.axes.Axes, "FuncAnimation": matplotlib.animation.FuncAnimation}
EXPORTS = {name: getattr(aa, name) for name in aa.__all__}


def public_calls():
    for item in EXPORTS.values():
        members = vars(item).items() if inspect.isclass(item) else [("", item)]
        for name, member in members:
            member = getattr(member, "__func__", member)
            if inspect.isfunction(member) and (name[:1] != "_" or name.endswith("__")):
                yield member


def classes_in(hint):
    for part in hint if isinstance(hint, list) else typing.get_args(hint):
        yield from classes_in(part)
    if inspect.isclass(hint):
        yield hint


def test_every_public_parameter_has_a_type_that_can_be_imported():
    # What a file holds is known only to whoever wrote it.
    calls = [call for call in public_calls() if call is not aa.load]
    assert len(calls) > 80
    for call in calls:
        for name, hint in typing.get_type_hints(call, localns={**EXPORTS, **LAZY}).items():
            for kind in classes_in(hint):
                ours = kind.__module__.startswith("aatensor")
                assert kind is not typing.Any and (not ours or kind.__name__ in EXPORTS), (
                    call,
                    name,
                )


@pytest.mark.parametrize("call", [aa.ExactSolver, aa.SchrodingerSolver, aa.HeatSolver, aa.fresnel])
def test_the_knobs_are_named(call):
    parameters = inspect.signature(call).parameters
    assert {"tol", "h", "tau", "generator", "D", "D0", "extension", "quadrature"} <= set(parameters)
    assert all(p.kind is not p.VAR_KEYWORD for p in parameters.values())
    with pytest.raises(TypeError, match="no argument 'tolerance'.*tol, h"):
        call(tolerance=1e-3)


def test_the_whole_space_is_a_class_of_its_own():
    space = aa.BoxDomain.whole_space(2, (-7, 7))
    assert type(space) is aa.WholeSpace and space == aa.WholeSpace(2, (-7, 7))
    assert space != aa.BoxDomain.cube(2, -7, 7) and not space.bounded
    u = aa.SchrodingerSolver().solve(aa.CPFunction.product(1, aa.BoxDomain(0, 1)), 1)
    assert isinstance(u.domain, aa.WholeSpace)


def test_the_propagators_have_defaults_and_check_their_arguments():
    x, line = np.linspace(-2, 2, 9), aa.WholeSpace(1, (-10, 10))
    g = aa.CPFunction.product(lambda x: coherent_state(x, 0, 1, 0.5, omega=1), line)
    u = aa.ExactSolver(aa.OscillatorPropagator(), tol=1e-6).solve(g, 1)
    assert error(u(x), coherent_state(x, 1, 1, 0.5, omega=1)) < 1e-6
    heat = aa.ExactSolver(aa.HeatPropagator()).solve(aa.CPFunction.product(Bell(1), line), 1)
    assert error(heat(x), Bell(1).evolved(x, 4)) < 1e-8
    with pytest.raises(ValueError, match="omega"):
        aa.OscillatorPropagator(omega=-1)
    with pytest.raises(ValueError, match="force must be finite"):
        aa.OscillatorPropagator(force=np.nan)
