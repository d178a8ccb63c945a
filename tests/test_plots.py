import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import SCALAR, TUBE, slow
from PIL import Image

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
    solution = dg.solve(dg.problems.quadrants(t_final=0), dg.Scheme(3, 10))
    image = solution.plot(variable="velocity_x", flagged=True).images[0]
    assert image.origin == "lower"
    assert image.get_array()[-1, 0] == pytest.approx(1.206045) and image.get_array()[0, -1] == 0


@slow
def test_history_as_picture_and_animation():
    solution = dg.solve(dg.problems.burgers(t_final=0.6), SCALAR, save_at=3)
    shown = solution.plot_strength().collections[0].get_array()
    np.testing.assert_array_equal(~shown.mask, solution.strength > 0)
    solution.animate("run.gif")
    assert Image.open("run.gif").n_frames == 3
