import numpy as np
import pandas as pd
import pytest

import torchgm as gm
from torchgm._reading import read
from torchgm._reports import plots

AWKWARD = r"cost in $\frac{ and $_^"


def unfitted(frame):
    panel = read(frame).univariate()
    model = gm.nn.Structural("level", num_series=len(panel)).initialize(panel.values)
    return gm.Fit(model, panel)


def walks(names, steps=30, **options):
    values = np.random.default_rng(0).normal(size=(steps, len(names))).cumsum(0)
    return pd.DataFrame(values, pd.date_range("2020-01-01", periods=steps, **options), names)


def titles(figure):
    return [ax.get_title("left") for ax in figure.axes]


@pytest.fixture(scope="module")
def many():
    return unfitted(walks([f"shop {i}" for i in range(200)]))


def test_every_plot_renders_an_awkward_name():
    fit = unfitted(walks([AWKWARD], tz="Asia/Tokyo"))
    for figure in [fit.plot(), fit.plot_forecast(1), fit.plot_components(), fit.plot_residuals()]:
        assert titles(figure)[0] == AWKWARD
        assert figure._repr_png_().startswith(b"\x89PNG")


def test_hundreds_of_series_are_sampled_or_pooled(many):
    figure = many.plot()
    assert len(figure.axes) == 12 and "12 of 200" in figure.get_suptitle()
    assert many.plot_residuals().axes[0].images[0].get_array().shape == (200, 30)


def test_lines_are_those_of_the_chosen_series(many):
    for figure, table in [
        (many.plot(series=["shop 70", 3]), many.smooth()),
        (many.plot_forecast(4, series=["shop 70", 3]), many.forecast(4)),
    ]:
        assert titles(figure) == ["shop 70", "shop 3"]
        for ax, name in zip(figure.axes, titles(figure), strict=True):
            rows = table[table.series == name]
            np.testing.assert_allclose(ax.lines[1].get_ydata(), rows["mean"])
            np.testing.assert_array_equal(ax.lines[1].get_xdata(), rows.iloc[:, 1])


@pytest.mark.parametrize("series", ["shop 200", 200, []])
def test_an_unknown_series_is_refused(many, series):
    with pytest.raises(ValueError, match="series must"):
        many.plot(series=series)


@pytest.mark.parametrize("losses", [[], [1.0], [5.0, np.nan, -2.0, -2.5]])
def test_training_curves_of_any_length_render(losses):
    curve = range(len(losses)), losses
    figure = plots.training_curve({"training": curve, AWKWARD: curve})
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), losses)
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("steps", "freq", "caption"),
    [(31, "D", "2020-Jan"), (40, "D", "2020-Jan to 2020-Feb"), (24, "h", "2020-Jan-01")],
)
def test_a_date_axis_is_captioned_by_its_data(steps, freq, caption):
    figure = unfitted(walks(["a"], steps, freq=freq)).plot()
    figure.draw_without_rendering()
    assert figure.axes[0].xaxis.get_offset_text().get_text() == caption
