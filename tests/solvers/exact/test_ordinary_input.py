"""Images, gratings, slits and screens, as people bring them."""

import numpy as np
import pytest
from references import Bell, cell_patterns, error, gauss_on
from scipy.special import j0

import aatensor as aa
from aatensor._propagators.waves import spectral

P, B = aa.CPFunction.product, aa.BoxDomain
LIGHT = 633e-9


@pytest.mark.parametrize("shape", [(24, 24), (40, 3), (1, 5)])
def test_pixels_propagate_to_the_tolerance(shape):
    image = np.exp(2j * np.pi * np.random.default_rng(0).random(shape))
    g, x = (
        aa.TTFunction.from_samples(image, B.cube(2, 0, 2e-4), "pixel"),
        np.linspace(-1e-4, 3e-4, 40),
    )
    assert float(g.norm()) == pytest.approx(2e-4, rel=1e-13)
    rows, columns = (
        cell_patterns(x, np.linspace(0, 2e-4, count + 1), LIGHT * 0.01) for count in shape
    )
    assert (
        error(aa.fresnel(g, LIGHT, 0.01, tol=1e-9).on_grid([x, x]), rows @ image @ columns.T) < 1e-9
    )


def test_straight_lines_propagate_to_the_tolerance():
    nodes, values = np.linspace(-1, 1, 30), np.random.default_rng(0).normal(size=30)
    g, x = aa.TTFunction.from_samples(values, B(-1, 1), "linear"), np.linspace(-2, 2, 21)
    y, weights = gauss_on(nodes)
    kernel = np.exp(-((x[:, None] - y) ** 2) / 0.4j) / np.sqrt(0.4j * np.pi)
    expected = kernel @ (weights * np.interp(y, nodes, values))
    assert error(aa.SchrodingerSolver(tol=1e-9).solve(g, 0.1).on_grid([x]), expected) < 1e-9


def test_a_smooth_interpolant_warns_of_an_image():
    x = np.linspace(-1, 1, 64)
    with pytest.warns(aa.AccuracyWarning, match='"pixel" or "linear"'):
        aa.TTFunction.from_samples(np.hypot(x, x[:, None]) < 0.7, B.cube(2, -1, 1))
    with pytest.raises(ValueError, match="interpolation must be one of"):
        aa.TTFunction.from_samples(x, B(-1, 1), "cubic")


@pytest.mark.parametrize(
    ("f", "half", "count"),
    [(Bell(4), 3, 25), (Bell(1), 5, 41), (np.cos, 5, 21), (Bell(0, 3j), 5, 201)],
)
def test_the_estimate_of_good_samples_is_near_their_error(f, half, count):
    g = aa.TTFunction.from_samples(f(np.linspace(-half, half, count)), B(-half, half))
    x = np.linspace(-half, half, 4001)
    assert (
        1
        < g.error_estimate * np.linalg.norm(f(x)) / np.linalg.norm(g.on_grid([x]).numpy() - f(x))
        < 20
    )


def test_a_round_aperture_of_pixels_gives_the_airy_pattern():
    x = (np.arange(32 * 32) + 0.5) / 512 - 1
    lit = (np.hypot(x, x[:, None]) < 1).reshape(32, 32, 32, 32).mean((1, 3))
    u = aa.fresnel(aa.TTFunction.from_samples(lit, B.cube(2, -1, 1), "pixel"), 1, 20)
    (r, weights), x = gauss_on(np.array([0.0, 1])), np.linspace(0, 30, 20)
    sums = j0(np.pi / 10 * np.outer(x, r)) @ (weights * r * np.exp(0.05j * np.pi * r * r))
    assert error(u.on_grid([x, 0]), -0.1j * np.pi * np.exp(0.05j * np.pi * x * x) * sums) < 2e-3


def test_cross_names_the_cure_for_a_round_aperture():
    with pytest.warns(aa.AccuracyWarning, match="round aperture.*pixel"):
        aa.TTFunction.cross(lambda x: (x**2).sum(1) < 1, B.cube(2, -1.1, 1.1), 1e-3, max_rank=4)


@pytest.mark.parametrize("place", np.random.default_rng(0).uniform(-0.99, 0.99, 4))
@pytest.mark.parametrize("ground", [lambda x: 1.0 * (abs(x) < 0.0025), np.cos])
def test_a_slit_of_a_ten_thousandth_of_the_box_is_found(place, ground):
    box = B(-1, 1)
    both = P(lambda x: ground(x) + (abs(x - place) < 1e-4), box).integrate()
    assert complex(both - P(ground, box).integrate()) == pytest.approx(2e-4, rel=1e-9)


def test_a_grating_needs_no_breaks():
    x = np.linspace(0, 2e-3, 50)
    u = aa.fresnel(P(lambda x: (x / 1e-5) % 1 < 0.5, B(0, 2e-3)), LIGHT, 0.01)
    assert (
        error(
            u.on_grid([x]), cell_patterns(x, np.linspace(0, 2e-3, 401), LIGHT * 0.01)[:, ::2].sum(1)
        )
        < 1e-8
    )


def test_a_thousand_kinks_need_no_breaks():
    nodes, values = np.linspace(0, 1, 1000), np.random.default_rng(0).random(1000)
    g = P(lambda x: np.interp(x, nodes, values), B(0, 1))
    assert complex(g.integrate()) == pytest.approx((values[1:] + values[:-1]).mean() / 2, rel=1e-11)
    assert g.error_estimate < 1e-10


def test_screens_do_not_refine_the_wave_pass_by_pass():
    box, solver = B(-12, 12), aa.SchrodingerSolver()
    x, k = np.linspace(-12, 12, 256, endpoint=False), 2 * np.pi * np.fft.fftfreq(256, 24 / 256)
    u, screen = P(Bell(0.5), box), P(lambda x: np.exp(-0.05j * np.cos(x)), box)
    expected = Bell(0.5)(x)
    for _ in range(20):
        u = solver.solve(u * screen, 0.01)
        expected = np.fft.ifft(
            np.fft.fft(expected * np.exp(-0.05j * np.cos(x))) * np.exp(-0.01j * k * k)
        )
        assert sum(part.count for part in u._terms[0].bases[0].bundle.lattices) < 400
    assert error(u.on_grid([x]), expected) < u.error_estimate < 1e-7


def test_data_that_underflow_get_that_cause_and_its_cure_works():
    box, solver = B(-7, 7), aa.SchrodingerSolver()
    with pytest.warns(aa.AccuracyWarning, match="underflow"):
        solver.solve(P(lambda x: 1e-300 * np.exp(-x * x), box), 1)
    u = solver.solve(1e-300 * P(Bell(1), box), 1)
    assert complex(u(0)) * 1e300 == pytest.approx((1 + 4j) ** -0.5, rel=1e-8)


def test_numpy_may_be_told_to_raise():
    g, trap = P(Bell(1), B(-7, 7)), aa.HarmonicPotential(1e-200)
    solvers = aa.SchrodingerSolver(potential=trap), aa.SchrodingerSolver(h=0.1), aa.HeatSolver()

    def results():
        states = [solver.solve(g, 30, aa.Source([(np.cos, g)])) for solver in solvers]
        return [(complex(u(0.3)), u.error_estimate) for u in states]

    with np.errstate(all="raise"):
        strict = results()
    assert strict == results()


def test_tails_may_underflow_in_a_truncation():
    f = aa.CPFunction([[Bell(20, 0, c)] * 2 for c in np.linspace(-25, 25, 70)], B.cube(2, -27, 27))
    with np.errstate(all="raise"):
        rounded = f.truncate(1e-6)
    assert float(rounded.norm()) == pytest.approx(float(f.norm()), rel=1e-6)


def test_a_far_trap_does_all_that_one_at_zero_does(tmp_path):
    def results(c):
        box, x = B([c - 9, -9], [c + 9, 9]), np.linspace(-2, 2, 9)
        g = P([Bell(0.5, 1j, c + 1), Bell(0.5)], box)
        solver = aa.SchrodingerSolver(1, potential=aa.HarmonicPotential([1.3, 1], [c, 0]))
        (u, v), free = solver.evolve(g, [1, 2.5]), aa.SchrodingerSolver(1).solve(g, 0.4)
        u.save(tmp_path / "u")
        states = [u, aa.load(tmp_path / "u"), solver.solve(u, 1.5), solver.solve(free, 1)]
        states += [(u + v + free).truncate(2e-9), aa.SchrodingerSolver(1).solve(u, 1)]
        states += [solver.solve(None, 1, aa.Source([(np.cos, f)])) for f in (g, u)]
        numbers = [u.inner(v), u.inner(free), free.inner(u), g.inner(u), u.integrate(), u.norm()]
        numbers += [aa.position_mean(v)[0] - c, aa.kinetic_energy(v), aa.position_variance(v)[0]]
        return np.array([s.on_grid([x + c, 0]) for s in states]), np.array(
            [complex(z) for z in numbers]
        )

    for far, near in zip(results(1e6), results(0), strict=True):
        assert error(far, near) < 1e-8


@pytest.mark.parametrize(
    ("shape", "t"), [(Bell(0.01, 20j, 0, -12, 9), 0.1), (Bell(0.5, 25j), -0.1)]
)
def test_a_fine_lattice_is_summed_by_fft(shape, t, monkeypatch):
    calls, spread = [], spectral.spread
    monkeypatch.setattr(spectral, "spread", lambda *given: calls.append(1) or spread(*given))
    g = P(shape, B(max(shape.low, -12), min(shape.high, 12)))
    x = np.random.default_rng(0).uniform(-30, 30, 2500)
    u = aa.SchrodingerSolver(tol=1e-10).solve(g, t)
    assert error(u.on_grid([x]), shape.evolved(x, 4j * t)) < 1e-10
    assert len(calls) == 1


def test_a_jump_on_a_break_of_the_first_panels_is_found():
    def slits(x):
        return 1.0 * ((x >= -1.3) & (x <= -1)) + ((x >= 0.7) & (x <= 1.3))

    assert aa.CPFunction.product(slits, aa.BoxDomain(-2, 2)).error_estimate < 1e-13


def test_fresnel_diffraction_does_not_depend_on_hbar():
    slit = P(1, B(-50e-6, 50e-6))
    values = [complex(aa.fresnel(slit, LIGHT, 0.5, hbar=hbar)(1e-3)) for hbar in (1, 3)]
    assert values[0] == pytest.approx(values[1], rel=1e-8)
