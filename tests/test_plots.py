import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import SCALAR, TUBE, slow
from PIL import Image
from unsolved import unsolved

import jaxdg as dg


def test_curves_are_the_polynomials():
    solution = dg.solve(dg.problems.sod(), TUBE)
    assert [ax.get_ylabel() for ax in solution.plot()] == ["density", "momentum", "energy"]
    _, ax = plt.subplots()
    assert solution.plot(ax, variable="pressure") is ax
    x, drawn = (np.reshape(values, (50, -1))[:, 1:-2] for values in ax.lines[0].get_data())
    np.testing.assert_allclose(drawn, dg.Euler().pressure(solution.evaluate(x)), atol=1e-12)
    assert ax.get_legend_handles_labels()[1] == ["L1", "exact", "flagged"]
    with pytest.raises(ValueError, match="Did you mean 'density'"):
        solution.plot(variable="densty")


@slow
def test_an_image_has_x_across_and_y_up():
    solution = unsolved(dg.problems.quadrants(), dg.Scheme(3, 10))
    image = solution.plot(variable="velocity_x", flagged=True).images[0]
    assert image.origin == "lower"
    assert image.get_array()[-1, 0] == pytest.approx(1.206045) and image.get_array()[0, -1] == 0


@pytest.mark.parametrize("axis, level", [("x", 0.3), ("y", 2.0), ("z", 0.0)])
def test_a_slice_of_a_box_has_the_values_of_its_plane(axis, level):
    def ramp(x, y, z):
        return x + 10 * y + 100 * z

    problem = dg.Problem(dg.Advection(), ((0, 1), (0, 2), (0, 3)), ramp, 1.0)
    solution = unsolved(problem, dg.Scheme(1, (2, 3, 4), None, sampling="nodes"))
    ax = solution.plot(flagged=True, **{axis: level})
    values, (left, right, low, high) = ax.images[0].get_array(), ax.images[0].get_extent()
    up, across = ((np.arange(n) + 0.5) / n for n in values.shape)
    place = {ax.get_xlabel(): left + (right - left) * across, axis: level}
    place[ax.get_ylabel()] = low + (high - low) * up[:, None]
    np.testing.assert_allclose(values, ramp(**place), atol=1e-12)
    with pytest.raises(ValueError, match="misses the mesh"):
        solution.plot(**{axis: 3.1})


@slow
def test_a_mapped_box_is_drawn_in_its_shape():
    problem = dg.Problem(dg.Advection(), ((1, 2), (0, 1)), lambda x, y: x, 1.0, dg.Outflow())
    problem = problem.replace(mapping=lambda x, y: (x + y, y))
    ax = unsolved(problem, dg.Scheme(2, (2, 3), None, sampling="nodes")).plot(flagged=True)
    np.testing.assert_allclose([ax.get_xlim(), ax.collections[0].get_clim()], [(1, 3)] * 2)


@slow
def test_history_as_picture_and_animation():
    solution = dg.solve(dg.problems.burgers(t_final=0.6), SCALAR, save_at=3)
    shown = solution.plot_strength().collections[0].get_array()
    np.testing.assert_array_equal(~shown.mask, solution.strength > 0)
    solution.animate("run.gif")
    assert Image.open("run.gif").n_frames == 3
