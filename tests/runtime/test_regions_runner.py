import pytest

import seirjax as sj
from seirjax.runtime.regions import for_each_region


def halved(number):
    if number % 2:
        raise sj.NoResultError(f"{number} is odd.")
    return number // 2


def run(regions, progress=None):
    return for_each_region(
        halved, regions, "Halving", cluster=None, device="cpu", progress=progress
    )


def test_every_region_gets_a_result_or_a_reason_in_order():
    seen = []
    regions = {"d": 8, "c": sj.InputError("Unreadable."), "b": 3, "a": 2}
    results, reasons = run(regions, lambda *counts: seen.append(counts))
    assert list(results.items()) == [("d", 4), ("a", 1)]
    assert reasons == {"c": "Unreadable.", "b": "3 is odd."}
    assert seen == [(1, 3), (2, 3), (3, 3)]


@pytest.mark.parametrize(
    ("region", "error"), [(1, sj.NoResultError), (sj.InputError("Bad."), sj.InputError)]
)
def test_with_no_result_the_first_reason_is_raised(region, error):
    with pytest.raises(error, match=r"No region gave a result\. For a: "):
        run({"a": region, "b": 5})


def test_a_bug_is_not_passed_off_as_a_reason():
    with pytest.raises(TypeError):
        run({"a": 2, "b": None})
