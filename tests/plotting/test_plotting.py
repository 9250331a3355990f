import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image
from references import Bell, error

import aatensor as aa

SHAPES = [Bell(1, 3j, 1), Bell(3, 0, -2), Bell(2)]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def packet(n):
    return aa.CPFunction.product(SHAPES[:n], aa.BoxDomain.whole_space(n, (-8, 8)))


def test_a_line_follows_the_wave_and_uses_the_given_axes():
    ax = plt.subplots()[1]
    assert aa.SchrodingerSolver().solve(packet(1), 5).plot("real", ax=ax) is ax
    x, y = ax.lines[0].get_data()
    assert x.min() < 31 - 30 and 31 + 30 < x.max() < 120
    assert error(y, SHAPES[0].evolved(x, 20j).real) < 1e-7
    assert ax.get_xlabel() and ax.get_ylabel()


@pytest.mark.parametrize(("n", "axes"), [(2, None), (3, None), (3, (1, 0))])
@pytest.mark.parametrize("part", ["density", "abs", "phase"])
def test_an_image_has_its_peak_where_the_function_does(n, axes, part):
    image = packet(n).plot(part, axes=axes).images[0]
    values, (left, right, low, high) = np.asarray(image.get_array()), image.get_extent()
    row, column = np.unravel_index(values.reshape(301, 301, -1).max(2).argmax(), (301, 301))
    peak = left + (right - left) * column / 300, low + (high - low) * row / 300
    assert peak == pytest.approx((-2, 1) if axes else (1, -2), abs=0.1)


def test_ranks_and_convergence_are_drawn():
    assert list(aa.plot_ranks(packet(3) + packet(3)).lines[0].get_ydata()) == [1, 2, 2, 1]
    ax = aa.plot_convergence([0.1, 0.05], [1e-2, 3e-3], order=2, label="test")
    assert ax.lines[1].get_ydata() == pytest.approx([1e-2, 2.5e-3])


def test_an_animation_plays_and_saves(tmp_path):
    states = aa.SchrodingerSolver().evolve(packet(1), [0, 0.2, 0.4])
    animation = aa.animate(states, "phase", path=tmp_path / "wave.gif")
    with Image.open(tmp_path / "wave.gif") as gif:
        assert gif.n_frames == 3
    assert "<script" in animation._repr_html_()


def test_a_fast_wave_is_sampled_finely_or_warns():
    def wave(k, n=1):
        return aa.CPFunction.product(lambda x: np.exp(1j * k * x), aa.BoxDomain.cube(n, 0, 1))

    x, y = wave(2000 * np.pi).plot("real").lines[0].get_data()
    assert np.count_nonzero(np.diff(y > 0)) == 2000
    assert len(wave(3).plot("real").lines[0].get_xdata()) < len(x) / 5
    with pytest.warns(aa.AccuracyWarning, match="too fast along axis 0"):
        wave(6000, 2).plot("real")


def test_a_film_goes_to_the_home_folder_at_its_rate(tmp_path, monkeypatch):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    g = aa.CPFunction.product(np.cos, aa.BoxDomain(0, 1))
    aa.animate([g, 2 * g], path="~/film.gif", fps=0.4)
    with Image.open(tmp_path / "film.gif") as film:
        assert film.info["duration"] == 2500


@pytest.mark.parametrize("t", [0.05, -0.05])
def test_a_line_finds_both_parts_of_a_fast_wave(t):
    parts = Bell(1, 300j), Bell(1, -100j, weight=0.2)
    g = aa.CPFunction.product(lambda x: parts[0](x) + parts[1](x), aa.WholeSpace(1, (-6, 6)))
    x = aa.SchrodingerSolver().solve(g, t).plot("abs").lines[0].get_xdata() * np.sign(t)
    assert -20 < x.min() < -11 and 31 < x.max() < 40


LINE, PLANE = aa.BoxDomain(-8, 8), aa.BoxDomain.cube(2, -8, 8)


def test_real_data_are_drawn_by_their_values_and_waves_by_their_density():
    real = aa.CPFunction.product(lambda x: x * np.exp(-x * x), LINE)
    wave = aa.SchrodingerSolver().solve(real, 0)
    for u, power, label in (real, 1, "$u$"), (1j * real, 2, "$|u|^2$"), (wave, 2, "$|u|^2$"):
        ax = u.plot()
        x, y = ax.lines[0].get_data()
        assert error(y, (x * np.exp(-x * x)) ** power) < 1e-7 and ax.get_ylabel() == label


def test_a_film_that_starts_with_real_data_shows_the_density_throughout():
    g = aa.CPFunction.product(lambda x: -2 * np.exp(-x * x), aa.WholeSpace(1, (-8, 8)))
    image = aa.Evolution([g, aa.SchrodingerSolver().solve(g, 1)]).plot().images[0]
    assert image.get_array()[0].max() == pytest.approx(4, rel=1e-2)


def test_an_absorber_shows_alone_and_beside_a_potential():
    (q,), absorber = aa.Operator.position(LINE), aa.absorbing_layer(LINE, 2, 5)
    alone, both = absorber.plot(), (q**2 + absorber).plot()
    x, y = alone.lines[0].get_data()
    exact = -5 * ((abs(x) - 6).clip(0) / 2) ** 4
    assert error(y, exact) < 1e-10 and alone.get_ylabel() == "Im potential"
    assert error(np.array([line.get_ydata() for line in both.lines]), [x**2, exact]) < 1e-10
    image = aa.absorbing_layer(PLANE, 2, 5).plot().images[0]
    assert image.get_array().min() == pytest.approx(-10)
    ax = (aa.sum_of_terms(PLANE, np.square) + aa.absorbing_layer(PLANE, 2, 5)).plot()
    assert ax.images[0].get_array().max() == pytest.approx(128)
    assert (ax.collections[0].levels < 0).all()


@pytest.mark.parametrize("centre", [[0, 0], [1.013, -2.2], [1, 0, 3]])
def test_a_nucleus_does_not_swamp_the_colours(centre):
    V = aa.coulomb(aa.BoxDomain.cube(len(centre), -8, 8), centre, -1)
    image = V.plot().images[0]
    assert -2 < image.get_clim()[0] < -0.5 and image.colorbar.extend == "min"


def test_a_pole_leaves_the_frame_but_a_narrow_barrier_does_not():
    (r,), (x,) = aa.Operator.position(aa.BoxDomain(0, 30)), aa.Operator.position(LINE)
    low, high = (1 / r**2 - 1 / r).plot().get_ylim()
    assert -0.5 < low < -0.25 and 0 < high < 2
    assert -3 < aa.MatrixPotential([[-1 / r, 0.1], [0.1, 0]]).plot().get_ylim()[0] < -1
    assert (5 * np.exp(-400 * x**2) + x**2 / 100).plot().get_ylim()[1] > 5


def test_an_operator_is_drawn_if_it_only_multiplies():
    box = aa.BoxDomain.cube(3, -2, 2)
    (x, y, z), (p, *_) = aa.Operator.position(box), aa.Operator.momentum(box)
    points, values = (x * y - z**2).plot(axes=1, at=[3 / 2, 0, 1]).lines[0].get_data()
    assert error(values, 3 / 2 * points - 1) < 1e-12
    assert abs((x**2 + y**2 + z**2).plot().images[0].get_array().min()) < 1e-6
    with pytest.raises(TypeError, match="has a momentum"):
        (x + p).plot()
    with pytest.raises(TypeError, match="acts on levels"):
        (x * aa.Operator.levels([[0, 1], [1, 0]])).plot()
