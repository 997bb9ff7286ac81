"""One description, two renderers."""

import re

import numpy as np
import pytest

from rrisk.report.charts import Axis, Band, Chart, Dots, Level, Line, Panel, bar_panel
from rrisk.report.scales import fitted_scales
from rrisk.report.svg import chart_html


@pytest.mark.parametrize("scale", ["linear", "log", "sqrt"])
def test_both_renderers_put_a_point_in_the_same_place(scale):
    x = [0.01, 0.4, 30]
    y = [-2, 7, 1]
    chart = Chart("name", "title", [Panel([Dots(x, y, label="_$dots")], Axis("$a^$", scale=scale))])
    on_page = np.array(re.findall(r'<svg x="(.*?)%" y="(.*?)%"', chart_html(chart)), dtype=float) / 100
    chart.figure.draw_without_rendering()
    axes = chart.figure.axes[0]
    in_figure = (axes.transData - axes.transAxes).transform(axes.lines[0].get_xydata())
    assert on_page == pytest.approx(in_figure * [1, -1] + [0, 1], abs=1e-4)
    assert len(axes.get_legend().get_texts()) == 1


@pytest.mark.parametrize(
    "values", [[], [0, 0], [5, 5 + 1e-15], [None, np.inf], [-1e-200, 1e-200], [1e6, 1e6 + 0.01], [-3e11, 1e300]]
)
@pytest.mark.parametrize("scale", ["linear", "log", "sqrt"])
def test_awkward_numbers_are_drawn_with_distinct_ticks(values, scale):
    marks = [Line(values, values), Dots(values, values), Band(values, values, values), Level(np.inf)]
    panel = Panel(marks, Axis(scale=scale))
    assert not re.search("nan|inf", chart_html(Chart("name", "title", [panel])))
    for fitted in fitted_scales([panel]):
        labels = list(fitted.ticks().values())
        assert len(set(labels)) == len(labels) > 0


def test_bars_start_at_zero():
    x, _ = fitted_scales([bar_panel(["A", "B"], {"reference": ([90, 100], "grey")}, "")])
    assert x.low == 0
