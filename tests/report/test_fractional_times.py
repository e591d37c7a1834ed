"""Months in fractional years are shown as 0.083333, not with every digit of their floating-point value."""

import re

import pytest

import didml
from didml.report import canvas

LONG = re.compile(r"\d\.\d{7,}")


@pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
def test_fractional_event_times_are_shown_short():
    data = didml.simulate.staggered(300)
    data["time"], data["cohort"] = 2000 + data["time"] / 12, (2000 + data["cohort"] / 12) * (data["cohort"] > 0)
    fit = didml.mldid("y ~ x1", data, unit="unit", time="time", cohort="cohort")
    study, slopes = fit.aggregate("event"), fit.blp(by="event", min_event=-0.25)
    shown = [result.summary() for result in (fit, study, study.sensitivity(), fit.extrapolate(data, 1 / 12))]
    shown.append(slopes.summary())
    assert "event times 0 to 0.166667" in shown[2]
    for result in (study, slopes):
        shown += list(result.__maketables_coef_table__.index)
    for result in (study, fit.rate(by="event")):
        ax = canvas.detached()[1]
        result.plot(ax=ax)
        shown += ax.xaxis.get_major_formatter().format_ticks(ax.get_xticks()) + ax.get_legend_handles_labels()[1]
    with pytest.raises(didml.DataError, match=r"0\.083333\b") as caught:
        fit.predict(data, event=5)
    assert [found for text in (*shown, str(caught.value)) for found in LONG.findall(text)] == []
    assert fit.aggregate("event", min_event=0.083333).tidy()["event"].tolist() == [1 / 12, 2 / 12]
