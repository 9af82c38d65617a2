"""The figures show the numbers that the method produced."""

import io
import subprocess
import sys
from itertools import islice

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import geopg_cvx
from geopg_cvx import plot


@pytest.fixture(autouse=True)
def off_screen():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def lasso(weight=0.5):
    x = cp.Variable(2, name="x")
    loss = cp.sum_squares(np.array([[1.0, 2.0], [1.0, 0.0]]) @ x - np.array([1.0, 4.0])) / 2
    return cp.Problem(cp.Minimize(loss + weight * cp.norm1(x)))


def drawn(ax, name):
    return [artist for artist in ax.get_children() if artist.get_gid() == name]


@pytest.mark.parametrize("options", [{}, {"memory": 3}, {"beta": "auto", "root_finder": "brent"}])
def test_circles_are_the_balls_of_the_states(options):
    steps = [0, 1, 3, 9]
    states = list(islice(geopg_cvx.iterate(lasso(), **options), 10))
    for ax, k in zip(plot.balls(lasso(), steps, **options), steps, strict=True):
        state = states[k]
        expected = {
            "new": [state.new_ball],
            "old": [state.old_ball] if k else [],
            "memory": list(state.memory_balls),
            "enclosing": [(state.center, state.radius2)],
        }
        for name, balls in expected.items():
            for circle, (center, radius2) in zip(drawn(ax, name), balls, strict=True):
                np.testing.assert_array_equal(circle.center, center)
                assert circle.radius**2 == pytest.approx(radius2, rel=1e-12, abs=0)

        # Each point of the outline is on one circle and inside the others.
        edge = drawn(ax, "intersection")[0].get_xy()
        cut = expected["new"] + expected["old"] + expected["memory"]
        reach = [np.sum((edge - center) ** 2, axis=1) / radius2 for center, radius2 in cut]
        np.testing.assert_allclose(np.max(reach, axis=0), 1, rtol=1e-6)


def test_circles_are_round_and_late_ones_stay_visible():
    panels = plot.balls(lasso(), [1, 5, 10])
    panels[0].figure.canvas.draw()
    for ax in panels:
        box = drawn(ax, "enclosing")[0].get_window_extent()
        assert box.width == pytest.approx(box.height, rel=1e-3)
        assert box.width > 0.1 * ax.bbox.width
        assert ax.bbox.contains(*box.min) and ax.bbox.contains(*box.max)
        with_labels = ax.get_tightbbox()
        assert ax.figure.bbox.contains(*with_labels.min) and ax.figure.bbox.contains(*with_labels.max)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("weight", "k"), [(0.5, 200), (100.0, 2)], ids=["rounding level", "optimal start"])
def test_a_finished_run_still_draws(weight, k):
    ax = plot.balls(lasso(weight), k)
    ax.figure.canvas.draw()
    assert 0 < np.ptp(ax.get_xlim()) < 1e-4


def test_scalar_variables_with_a_constraint():
    u, v = cp.Variable(name="u"), cp.Variable(name="v")
    problem = cp.Problem(cp.Minimize(cp.square(u - 1) + 5 * cp.square(u + v - 3)), [v <= 1])
    ax = plot.balls(problem)
    (star,) = (line for line in ax.lines if "optimum" in line.get_label())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("u", "v") and u.value is None
    np.testing.assert_allclose(star.get_xydata(), [[11 / 6, 1]])


def test_a_false_alpha_is_drawn_until_a_step_refutes_it():
    ax = plot.balls(lasso(), 1, alpha=2.0)
    (star,) = (line.get_xydata()[0] for line in ax.lines if "optimum" in line.get_label())
    (ball,) = drawn(ax, "enclosing")
    np.testing.assert_allclose(star, [3.25, -1])
    assert np.linalg.norm(star - ball.center) > ball.radius
    with pytest.raises(ValueError, match="too large"):
        plot.balls(lasso(), 2, alpha=2.0)


def test_given_axes_are_used_and_returned():
    _, panels = plt.subplots(1, 3)
    assert plot.balls(lasso(), 2, panels[0]) is panels[0]
    assert plot.convergence(lasso(), ax=panels[1]) is panels[1]
    assert geopg_cvx.compare(lasso()).plot(ax=panels[2]) is panels[2]
    assert len(plt.get_fignums()) == 1 and all(ax.lines for ax in panels)


def test_animation_is_a_gif_with_a_frame_for_each_step(tmp_path):
    animation = plot.animate(lasso(), 2)
    animation.save(tmp_path / "balls.gif")
    assert Image.open(io.BytesIO((tmp_path / "balls.gif").read_bytes())).n_frames == 3
    assert "data:image/gif;base64,R0lGOD" in animation._repr_html_()
    assert not plt.get_fignums()


def test_error_lies_under_the_gap_and_the_gap_under_the_theorem():
    theorem, gap, error = (line.get_ydata() for line in plot.convergence(lasso()).lines)
    assert len(error) > 5 and error[0] > 0
    assert (error <= gap).all() and (gap <= theorem).all()


def close_fit(rng, scale=1.0):
    A, x = rng.standard_normal((120, 60)), cp.Variable(60)
    return scale * (cp.sum_squares(A @ x - A @ rng.normal(0, 1000, 60)) + 1e-3 * cp.norm1(x))


def logistic(rng):
    x = cp.Variable(40)
    return cp.sum(cp.logistic(rng.standard_normal((60, 40)) @ x)) + cp.sum_squares(x) + cp.norm1(x)


def nearly_solved_by_one_step(rng):
    x = cp.Variable(30)
    return cp.quad_form(x, np.diag(rng.uniform(1, 1.001, 30))) - rng.normal(0, 1000, 30) @ x


@pytest.mark.parametrize(
    "model", [close_fit, lambda rng: close_fit(rng, 1e-12), logistic, nearly_solved_by_one_step]
)
def test_convergence_ends_at_rounding_level(model, rng):
    problem, options = cp.Problem(cp.Minimize(model(rng))), {"tol": 1e-30, "max_iter": 300}
    trace = geopg_cvx.compare(problem, baselines=(), **options)["GeoPG"]
    ax = plot.convergence(problem, **options)
    last_bit = np.spacing(abs(problem.solve(method="geopg")))  # on some processors the errors end at zero
    noise = trace.errors[trace.errors > trace.gaps].max(initial=last_bit)
    _, gap, error = (line.get_ydata() for line in ax.lines)
    level = drawn(ax, "rounding")[0].get_bbox().ymax
    assert len(error) and (error <= gap).all()
    np.testing.assert_array_equal(error, trace.errors[trace.errors > level])
    assert noise < level < 1e5 * noise


@pytest.mark.filterwarnings("error")
def test_convergence_from_the_optimum_shows_the_level_alone(rng):
    problem = cp.Problem(cp.Minimize(close_fit(rng)))
    problem.solve(method="geopg")
    ax = plot.convergence(problem, warm_start=True, max_iter=1)
    ax.figure.canvas.draw()
    assert drawn(ax, "rounding") and not any(len(line.get_ydata()) for line in ax.lines)


def test_convergence_does_not_hide_a_false_alpha():
    _, gap, error = (line.get_ydata() for line in plot.convergence(lasso(), alpha=1.5, max_iter=1).lines)
    assert (error > gap).any()


def test_race_against_products():
    race = geopg_cvx.compare(lasso(), memory=2)
    for line, (name, trace) in zip(race.plot("products").lines, race.traces.items(), strict=True):
        assert line.get_label() == name
        np.testing.assert_array_equal(line.get_xdata(), trace.product_counts)


def test_path_draws_every_entry_and_names_the_largest():
    x, weight = cp.Variable(12, name="x"), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.arange(12)) / 2 + weight * cp.norm1(x)))
    ax = plot.path(geopg_cvx.solve_path(problem, weight, [10, 1, 0.1]))
    assert len(ax.lines) == 12 and len(ax.get_legend().get_texts()) == 10 and ax.get_xscale() == "log"
    assert ax.lines[0].get_label() == "x[11]"
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[10, 1], [1, 10], [0.1, 10.9]])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: plot.balls(cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable(3))))), "has 3"),
        (lambda: plot.balls(cp.Problem(cp.Minimize(cp.square(cp.sum(cp.Variable(2)) - 1)))), "α = 0"),
        (lambda: plot.balls(lasso(), -1), "steps=-1"),
        (lambda: plot.balls(lasso(), []), r"steps=\[\]"),
        (lambda: plot.balls(lasso(), [1, 2], plt.gca()), "each of the 2 steps"),
        (lambda: plot.animate(lasso(), 1.5), "steps=1.5"),
        (lambda: plot.convergence(lasso(), "seconds"), "against='seconds'"),
    ],
)
def test_bad_requests_are_explained(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_import_leaves_matplotlib_alone():
    check = "import sys, geopg_cvx; geopg_cvx.plot.balls; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "False"


@pytest.mark.parametrize("draw", [plot.balls, plot.animate, plot.convergence])
def test_without_matplotlib_the_error_names_the_extra(draw, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        draw(lasso())
