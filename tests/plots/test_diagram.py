from dataclasses import replace
from itertools import combinations
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

import seirjax as sj
from seirjax import Flow, Model, models
from seirjax.plots.diagram import diagram_figure, diagram_lines, diagram_svg


@pytest.mark.parametrize("name", ["seirs", "seirv", "seiqrdp", "clinical"])
def test_everything_is_named_and_no_label_covers_another(name):
    model = models.named(name)
    texts = diagram_figure(model).axes[0].texts
    assert [text.get_text() for text in texts] == [
        *model.compartments,
        *(f.name for f in model.flows),
    ]
    boxes = [text.get_window_extent() for text in texts]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


ENDS = st.sampled_from([None, *"ABCDE"])


@given(st.lists(st.tuples(ENDS, ENDS).filter(lambda ends: ends[0] != ends[1]), min_size=1))
def test_any_graph_shows_each_flow_once(ends):
    flows = [Flow(f"f{index}", *pair, "1") for index, pair in enumerate(ends)]
    text = "\n".join(diagram_lines(Model("m", list("ABCDE"), flows)))
    for flow in flows:
        assert text.count(f"{flow.source or ''} --{flow.name}--> {flow.target or ''}".strip()) == 1


def test_the_svg_is_one_element_and_a_name_stays_text():
    model = replace(models.sir(), name='"><script>')
    svg = diagram_svg(model)
    assert model.name in ElementTree.fromstring(svg).get("aria-label")
    assert "<style" not in svg
    assert "<script" not in sj.describe(model)._repr_html_()
