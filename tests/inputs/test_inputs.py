"""Input as people write it gives the answer of the clean form; bad input gets a clear error."""

import math
import traceback
from fractions import Fraction

import numpy as np
import pytest
import scipy.special
import torch
from references import by_quadrature, error

import aatensor as aa

BOX = aa.BoxDomain(-1, 2)
SQUARE = aa.BoxDomain.cube(2, -1, 2)
G = aa.CPFunction.product(torch.exp, SQUARE)
X = np.linspace(-2, 3, 11)
SOLVER = aa.SchrodingerSolver(tol=1e-10)
NAN = float("nan")


def in_place(x):
    x *= 0.5
    return np.exp(x) ** 2


@pytest.mark.parametrize(
    "f",
    [
        torch.exp,
        np.exp,
        math.exp,
        in_place,
        lambda x: scipy.special.exp2(x / np.log(2)),
        lambda x: math.exp(x) if x > 0 else 1 / math.exp(-x),
        lambda x: torch.exp(x) if x > 0 else x.exp(),
        lambda x: np.exp(float(x)),
        lambda x: [math.exp(v) for v in x],
        lambda x: np.exp(x)[:, None],
        lambda x: np.max([np.exp(x), 0 * x]),
        lambda x: np.ones(np.shape(x)) * np.exp(x),
        np.vectorize(math.exp),
    ],
)
def test_callables_of_every_style(f):
    u = SOLVER.solve(aa.CPFunction.product(f, BOX), 0.3)
    assert error(u(X), by_quadrature(np.exp, -1, 2, X, 1.2j)) < 1e-10


@pytest.mark.parametrize(
    "f",
    [
        2,
        Fraction(2),
        np.float32(2),
        torch.tensor(2),
        lambda x: 2,
        lambda x: torch.tensor(2.0),
        lambda x: torch.where(x < 9, 2.0, 0.0),
    ],
)
def test_constants_of_every_style(f):
    u = SOLVER.solve(aa.CPFunction.product(f, BOX), 0.3)
    assert error(u(X), 2 * by_quadrature(np.ones_like, -1, 2, X, 1.2j)) < 1e-10


def read_only(values):
    array = np.array(values[::-1], float)[::-1]
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [
        list,
        tuple,
        np.array,
        read_only,
        torch.tensor,
        lambda v: range(v[0], v[1] + 1),
        lambda v: np.array(v, ">f4"),
        lambda v: torch.tensor(v).float(),
        lambda v: [np.int32(k) for k in v],
        lambda v: [torch.tensor(k) for k in v],
    ],
)
def test_numbers_of_every_style(form):
    g = aa.CPFunction.product(np.exp, aa.BoxDomain(form([-2, -1]), form([1, 2])))
    states = aa.SchrodingerSolver(mass=form([1, 2])).evolve(g, form([0, 1]))
    lines = [by_quadrature(np.exp, j - 2, j + 1, np.arange(2), 2j / (j + 1)) for j in (0, 1)]
    assert complex(states[0](form([0, 1]))) == pytest.approx(math.e)
    assert error(states[1].on_grid([form([0, 1])] * 2), np.outer(*lines)) < 1e-8
    assert complex((form([2, 3])[0] * g)([0, 0])) == pytest.approx(2)


def test_shapes_of_points():
    line, u = aa.CPFunction.product(np.exp, BOX), SOLVER.solve(G, 1)
    assert [line(x).shape for x in (0.5, [0.5, 1], [[0.5], [1]], [], [[0.5]])] == [
        (),
        (2,),
        (2,),
        (0,),
        (1,),
    ]
    assert [u(x).shape for x in ([], np.zeros((0, 2)), np.zeros((3, 0, 2)), [0, 0])] == [
        (0,),
        (0,),
        (3, 0),
        (),
    ]
    assert u.on_grid([[], X]).shape == (0, 11) and line.on_grid(X).shape == (11,)
    assert u([0, 0]).dtype == torch.complex128 and SOLVER.evolve(G, []) == []


@pytest.mark.parametrize("style", [np, math, torch])
def test_an_error_in_a_callable_keeps_its_traceback_and_names_the_axis(style):
    def broken(x):
        return style.exp(x) * {}["scale"]

    with pytest.raises(KeyError, match="axis 1") as caught:
        aa.CPFunction.product([np.cos, broken], SQUARE)
    assert "in broken" in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: aa.BoxDomain([0, 1], [1, 0]), ValueError, "reversed on axis 1"),
        (lambda: aa.BoxDomain(1, 1), ValueError, "empty"),
        (lambda: aa.BoxDomain([0], [1, 2]), ValueError, "lower has 1"),
        (lambda: aa.BoxDomain(0, np.inf), ValueError, "upper.*whole_space"),
        (lambda: aa.BoxDomain.cube(0, 0, 1), ValueError, "n must"),
        (lambda: aa.BoxDomain.cube(2.5, 0, 1), TypeError, "n must"),
        (lambda: aa.BoxDomain.cube(10**9, 0, 1), ValueError, "size limit"),
        (lambda: aa.BoxDomain.whole_space(2, (1, -1)), ValueError, "window.*reversed"),
        (lambda: aa.HermiteGaussian(3), ValueError, "order must be an even"),
        (lambda: aa.LaguerreGaussian(18), ValueError, "order"),
        (lambda: aa.HestenesExtension([1, 1]), ValueError, "alphas must be distinct"),
        (lambda: aa.SchrodingerSolver(h=0), ValueError, "h must be positive"),
        (lambda: aa.SchrodingerSolver(tau=-1), ValueError, "tau must be positive"),
        (lambda: aa.SchrodingerSolver(tol=2), ValueError, "tol"),
        (lambda: aa.SchrodingerSolver(order=4), TypeError, "order.*generator"),
        (lambda: aa.SchrodingerSolver(generator=6), TypeError, "generator"),
        (lambda: aa.SchrodingerSolver(potential=G), TypeError, "SplitStepSolver"),
        (lambda: aa.SchrodingerSolver(mass=[1, 2, 3]).solve(G, 1), ValueError, "mass has 3"),
        (lambda: aa.SchrodingerSolver(h=1e-12).solve(G, 1), ValueError, "size limit"),
        (lambda: aa.SplitStepSolver(aa.UniformField(1)), TypeError, "SchrodingerSolver"),
        (lambda: aa.SplitStepSolver(G, order=3), ValueError, "order must be 2 or 4"),
        (lambda: SOLVER.solve(G, NAN), ValueError, "t must be finite"),
        (lambda: SOLVER.solve(G, 1j), TypeError, "t must be real"),
        (lambda: SOLVER.solve(G, [1, 2]), ValueError, "evolve"),
        (lambda: SOLVER.solve(None, 1), ValueError, "initial and source"),
        (lambda: SOLVER.solve(np.exp, 1), TypeError, "initial"),
        (lambda: SOLVER.solve(G, 1, G), TypeError, "source must be a Source"),
        (lambda: SOLVER.solve(G, 1, lambda t: t), TypeError, "source.*SeparatedFunction"),
        (lambda: SOLVER.solve(G, 1, aa.Source([(1, G.slice({0: 0}))])), ValueError, "source has 1"),
        (
            lambda: SOLVER.solve(G, 1, aa.Source([(lambda t: t * NAN, G)])),
            ValueError,
            "time factor.*NaN",
        ),
        (lambda: aa.Source((1, G)), TypeError, "pairs"),
        (lambda: aa.CPFunction.product([1, np.log], SQUARE), ValueError, "axis 1 is NaN"),
        (lambda: aa.CPFunction.product([1, NAN], SQUARE), ValueError, "axis 1.*finite"),
        (lambda: aa.CPFunction.product([1, "x"], SQUARE), TypeError, "axis 1"),
        (lambda: aa.CPFunction.product([1], SQUARE), ValueError, "f has 1 factors"),
        (
            lambda: aa.CPFunction.product(lambda x: [1, 2], SQUARE),
            TypeError,
            "one number for each point",
        ),
        (lambda: aa.CPFunction.product(1, (0, 1)), TypeError, "box"),
        (lambda: aa.CPFunction([[1, 1]], SQUARE, [1, 2]), ValueError, "weights"),
        (lambda: aa.TTFunction([[[1, 1]], [[1]]], SQUARE), ValueError, "do not chain"),
        (lambda: aa.TTFunction.from_samples(X, SQUARE), ValueError, "values has shape"),
        (lambda: G([1, 2, 3]), ValueError, "points has shape"),
        (lambda: G([1, NAN]), ValueError, "points must be finite"),
        (lambda: G.diff(2), ValueError, "axis 2"),
        (lambda: G.norm(BOX), ValueError, "over has 1"),
        (lambda: G.truncate(eps=-1), ValueError, "eps"),
        (lambda: G / 0, ValueError, "zero"),
        (lambda: G * X, TypeError, "one number"),
        (lambda: SOLVER.solve(G, 1) + 1, ValueError, "restrict"),
    ],
)
def test_bad_input_names_its_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


def everything(folder):
    g = aa.CPFunction([[np.cos, 2], [torch.sin, math.exp]], SQUARE, [1, 0.5])
    u = aa.SchrodingerSolver(potential=aa.HarmonicPotential(1) + aa.UniformPotential(np.cos)).solve(
        g, 0.3
    )
    driven = aa.HeatSolver(tol=1e-5).solve(g, 0.3, lambda t: t * g).truncate(1e-4, over=SQUARE)
    driven.save(folder / "u")
    crossed = aa.TTFunction.cross(
        lambda x: torch.exp(-(x * x).sum(1) / 2), aa.BoxDomain.cube(2, -8, 8)
    )
    split = aa.SplitStepSolver(aa.sum_of_terms(crossed.domain, np.square, 0.1), tol=1e-3).solve(
        crossed, 0.1
    )
    functions = [
        u.diff(0),
        (u * g).truncate(1e-6),
        aa.load(folder / "u"),
        split,
        aa.momentum_space(u),
    ]
    functions += [
        SOLVER.solve(None, 0.1, aa.Source([(1, g)])),
        aa.TTFunction.from_samples(np.outer(X, X), SQUARE),
    ]
    numbers = [f([0.1, 0.2]) for f in functions] + [
        u.norm(),
        u.inner(g),
        u.integrate(),
        u.on_grid([X, X]),
    ]
    numbers += [
        u(np.linspace(0, 1, 8000).reshape(-1, 2)),
        u.to_tntorch([X, X], "abs2").cores[0].abs().sum(),
    ]
    numbers += [
        aa.position_mean(u),
        aa.marginal(u, 0)(0.1),
        aa.sample(g, 3, 0),
        aa.kinetic_energy(split),
    ]
    return torch.cat([number.reshape(-1) for number in numbers])


def test_torchs_global_state_is_neither_read_nor_changed(tmp_path):
    """With "meta" as the default device, a tensor made on the default device cannot be used."""
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), torch.get_num_threads()
    expected = everything(tmp_path)
    assert torch.get_default_dtype() == torch.float32 and torch.get_num_threads() == states[2]
    assert (
        torch.equal(torch.get_rng_state(), states[0])
        and (np.random.get_state()[1] == states[1]).all()
    )
    torch.set_default_dtype(torch.float16)
    try:
        with torch.device("meta"):
            found = everything(tmp_path)
    finally:
        torch.set_default_dtype(torch.float32)
    assert error(found, expected) < 1e-12


def test_to_moves_every_tensor():
    from aatensor._functions.devices import tensors_in

    u = SOLVER.solve(G, 1, aa.Source([(1, G)])) * G
    moved = u.to("meta")
    assert (
        {t.device.type for t in tensors_in(moved._terms, set())} == {moved.device.type} == {"meta"}
    )
    assert error(u.to("cpu")([0.1, 0.2]), u([0.1, 0.2])) < 1e-15
