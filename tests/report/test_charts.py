import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest

import rrisk
from rrisk.report.figures import svg


def curve_through(values):
    points = [
        rrisk.Point(at={"eta": index}, side="worst", reference=None, value=value, upper=value, upper_basis="proven")
        for index, value in enumerate(values)
    ]
    return rrisk.Result(problem="unknown", status="converged", points=points).plot()


def test_several_settings_make_a_curve_and_one_makes_a_row():
    assert curve_through([3, 5]).axes[0].lines[0].get_xydata().tolist() == [[0, 3], [1, 5]]
    assert [label.get_text() for label in curve_through([3]).axes[0].get_yticklabels()] == ["worst case at eta 0"]


@pytest.mark.parametrize("values", [[0, 0], [5, 5 + 1e-12], [None, np.inf], [1e6, 1e6 + 0.01], [-3e11, 1e300]])
def test_awkward_numbers_are_drawn_with_distinct_ticks(values):
    labels = [label.get_text() for label in curve_through(values).axes[0].get_yticklabels()]
    assert len(set(labels)) == len(labels) > 1


def test_names_stay_text_in_the_charts(pages, names):
    images = [ElementTree.fromstring(base64.b64decode(code)) for code in re.findall('base64,(.*?)"', pages["names"])]
    texts = {text.strip() for image in images for text in image.itertext()}
    assert {names[0], names[1], "<i>rival"} <= texts and any(text.startswith(names[2][:20]) for text in texts)


def test_a_cloud_of_scenarios_keeps_the_page_small():
    figure = curve_through([1, 2])
    figure.axes[0].scatter(*np.random.default_rng(0).random((2, 20_000)))
    assert len(svg(figure)) < 200_000


def test_a_notebook_shows_a_figure():
    assert curve_through([1, 2])._repr_png_().startswith(b"\x89PNG")
