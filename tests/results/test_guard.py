"""An unexpected error on a loaded result stays visible."""

import pytest

import didml
from didml.inference.estimates import Estimates
from didml.report import page
from didml.results.guard import Unusable


def test_our_own_bug_is_shown_and_not_blamed_on_the_file(tmp_path, monkeypatch):
    data = didml.simulate.staggered(200, periods=2, seed=1)
    didml.att_gt("y ~ 1", data, unit="unit", time="time", cohort="cohort").save(tmp_path / "fit.didml")
    loaded, bug = didml.load(tmp_path / "fit.didml"), ZeroDivisionError("a long message " * 20 + "and its end")

    def broken(*arguments):
        raise bug

    monkeypatch.setattr(Estimates, "columns", broken)
    with pytest.raises(didml.DataError, match=r"^ZeroDivisionError: .*its end \(in broken, .*bug in didml") as caught:
        loaded.tidy()
    assert caught.value.__cause__ is bug


@pytest.mark.parametrize("broken", ["results.fit.Diagnostics", "results.result.power_of"])
def test_the_report_does_not_hide_a_bug_in_a_skipped_section(broken, tmp_path, monkeypatch):
    data = didml.simulate.staggered(200, seed=1)
    didml.att_gt("y ~ 1", data, unit="unit", time="time", cohort="cohort").save(tmp_path / "fit.didml")
    monkeypatch.setattr(page, "image", lambda plot: "")
    monkeypatch.setattr(f"didml.{broken}", lambda *arguments: 1 / 0)
    with pytest.raises(Unusable, match="ZeroDivisionError"):
        didml.report(didml.load(tmp_path / "fit.didml"), tmp_path / "fit.html")
    assert not (tmp_path / "fit.html").exists()
