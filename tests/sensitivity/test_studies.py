"""What users call: reading each kind of event study, refusing the others, and the results."""

import maketables
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import didml
from didml.errors import Notes
from didml.estimators.regression.engines import import_pyfixest
from didml.results.studies import study_of
from didml.sensitivity.intervals import restrict

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}
ESTIMATES = pd.Series({-4: 0.01, -3: 0.03, -2: -0.01, 0: 0.30, 1: 0.34})
VCOV = 0.0004 * (np.diag([1, 2, 1, 3, 2]) + 1)
both = pytest.mark.parametrize("restriction", ["magnitude", "smoothness"])


def panel(cohorts=(0, 6), periods=range(1, 9), n=120):
    generator = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([range(n), periods], names=["unit", "time"]).to_frame(index=False)
    data["cohort"], data["x"] = np.resize(cohorts, n)[data["unit"]], generator.normal(size=n)[data["unit"]]
    effect = (data["cohort"] > 0) * (data["time"] >= data["cohort"]) * (2 + 2 * data["x"])
    return data.assign(y=effect + generator.normal(size=len(data)) / 2)


def events(data, **options):
    return didml.att_gt("y ~ 1", data, **ROLES, **options).aggregate("event")


def same(one, other):
    pd.testing.assert_frame_equal(one.tidy(), other.tidy(), rtol=1e-5)
    assert one.breakdown == pytest.approx(other.breakdown, rel=1e-5)


@both
@pytest.mark.parametrize("anticipation", [0, 2])
def test_one_cohorts_study_is_the_same_from_any_base_or_estimator(restriction, anticipation):
    data, shared = panel(), {"anticipation": anticipation, "inference": "asymptotic"}
    universal = events(data, **shared)
    series = universal.tidy().set_index("event")["estimate"]
    for study in (
        events(data, base="varying", **shared),
        didml.twfe("y ~ 1", data, **ROLES, event_study=True, **shared),
        didml.event_study(series, universal.vcov(), reference=-1 - anticipation),
    ):
        same(study.sensitivity(restriction), universal.sensitivity(restriction))
    assert study.power().slope == pytest.approx(universal.power().slope)


@both
def test_scale_sign_and_order_do_not_matter(restriction):
    plain = didml.event_study(ESTIMATES, VCOV).sensitivity(restriction)
    labelled = pd.DataFrame(VCOV, ESTIMATES.index, ESTIMATES.index)
    scaled = didml.event_study(-1e6 * ESTIMATES[::-1], 1e12 * labelled).sensitivity(restriction)
    assert scaled.tidy()["conf_low"].to_numpy() == pytest.approx(-1e6 * plain.tidy()["conf_high"].to_numpy())
    assert scaled.breakdown == pytest.approx(plain.breakdown * (1e6 if restriction == "smoothness" else 1))
    assert "is significantly positive, unless" in plain.summary()
    assert "is significantly negative, unless" in scaled.summary()
    assert plain.tidy()["bound"].max() >= plain.breakdown


@both
def test_even_steps_are_periods(restriction):
    biennial = events(panel((0, 12), range(2, 18, 2)))
    same(biennial.sensitivity(restriction), events(panel()).sensitivity(restriction))
    assert biennial.power().slope == pytest.approx(events(panel()).power().slope / 2)
    assert biennial.power().bias == pytest.approx(events(panel()).power().bias)


def test_gaps_count_as_the_periods_that_they_span():
    times = np.array([-7, -4, -2, 0, 3])
    study = didml.event_study(pd.Series(0.1 * (times + 1) + 5 * (times >= 0), times), 1e-10 * np.eye(5))
    with pytest.warns(didml.DidmlWarning, match="unevenly spaced"):
        magnitude = study.sensitivity(bounds=1, target=3)
    assert magnitude.tidy().iloc[0, 1:].tolist() == pytest.approx([5, 5.8], abs=1e-3)
    smooth = study.sensitivity("smoothness", [0, 0.01], target=3).tidy()
    assert smooth["conf_low"].tolist() == pytest.approx([5, 5 - 0.01 * (1 + 3 * 3)], abs=1e-3)


def test_huge_and_infinite_bounds_are_not_cut_short():
    table = didml.event_study(ESTIMATES, VCOV).sensitivity(bounds=[np.inf, 1e4, 1e5]).tidy()
    assert table["conf_high"].tolist() == pytest.approx(
        [table["conf_high"][0], 10 * table["conf_high"][0], np.inf], 0.01
    )


def test_a_pyfixest_model_is_read():
    data = panel().assign(rel=lambda rows: (rows["time"] - rows["cohort"]).where(rows["cohort"] > 0, -1))
    model = import_pyfixest().feols("y ~ i(rel, ref=-1) + x:time | unit + time", data, vcov={"CRV1": "unit"})
    table = didml.event_study(model).tidy().set_index("event")
    assert table.index.tolist() == list(range(-5, 3))
    assert table["std_error"].dropna().tolist() == pytest.approx(model.se().filter(like="rel").tolist())
    with pytest.raises(didml.DataError, match="Pass reference="):
        didml.event_study(model, reference=-2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: didml.event_study(ESTIMATES), "Pass vcov"),
        (lambda: didml.event_study(ESTIMATES, np.diag(VCOV)), "must be square"),
        (lambda: didml.event_study(ESTIMATES, np.tril(VCOV)), "not symmetric"),
        (lambda: didml.event_study(ESTIMATES, -VCOV), "negative variance"),
        (lambda: didml.event_study(ESTIMATES.rename({-2: -1}), VCOV), "base is varying"),
        (lambda: didml.event_study(ESTIMATES.rename({-2: "pre"}), VCOV), "must be numbers"),
        (lambda: didml.event_study(ESTIMATES, np.ones((5, 5))).sensitivity(), "singular"),
        (lambda: didml.event_study(ESTIMATES, VCOV).influence(), "no units"),
        (lambda: didml.event_study(ESTIMATES, VCOV).sensitivity("smooth"), "Did you mean 'smoothness'"),
        (lambda: didml.event_study(ESTIMATES, VCOV).sensitivity(bounds=[-1]), "at least 0"),
        (lambda: didml.event_study(ESTIMATES, VCOV).sensitivity(target=-2), "Choose from 0, 1"),
        (lambda: didml.event_study(ESTIMATES, VCOV).sensitivity(target=[1, 0]), "weights by event time"),
        (lambda: didml.event_study(ESTIMATES, VCOV).sensitivity(term="x"), "Leave it out"),
        (lambda: didml.event_study(ESTIMATES, VCOV).power(80), "between 0 and 1"),
        (lambda: didml.att_gt("y ~ 1", panel(), **ROLES).sensitivity(), "aggregate"),
        (lambda: events(panel((0, 2))).power(), "no estimate before the reference"),
        (lambda: events(panel((0, 4, 7), [1, 2, 3, 4, 5, 7, 8])).sensitivity(), "no common reference"),
        (lambda: events(panel(periods=[1, 2, 4, 5, 6]), base="varying").sensitivity(), "universal"),
        (lambda: didml.twfe("y ~ 1", panel((4, 6)), **ROLES, event_study=True).sensitivity(), "all set to zero"),
    ],
)
def test_what_cannot_be_analysed_is_refused(call, message):
    with pytest.raises(didml.DataError, match=message):
        call()


def test_power_reports_the_trends_bias_and_a_test_that_fails_anyway():
    study = didml.event_study(ESTIMATES, VCOV)
    assert study.power().bias == pytest.approx(1.5 * study.power().slope)
    with pytest.warns(didml.DidmlWarning, match="no trend at all"):
        assert study.power(0.05).slope == 0


def test_the_results_plot_tabulate_and_save(tmp_path):
    study = didml.event_study(ESTIMATES, VCOV)
    robust, power = study.sensitivity(), study.power()
    ax = robust.plot(Figure().add_subplot())
    drawn = {artist.get_gid(): artist for artist in ax.get_children()}
    assert drawn["breakdown"].get_xdata()[0] == robust.breakdown
    assert np.array(drawn["conf"].get_segments())[:, :, 1] == pytest.approx(robust.tidy().to_numpy()[:, 1:])
    assert power.plot(Figure().add_subplot()).get_title() == power.title
    assert f"{robust.breakdown:.3f}" in maketables.ETable([robust, power]).make("tex")
    for result in (study, robust, power):
        result.save(tmp_path / "result.didml")
        assert didml.load(tmp_path / "result.didml").summary() == result.summary()


@both
def test_a_bound_of_zero_is_no_narrower_than_the_calibrated_interval(restriction):
    study = events(panel([6, 6, *[0] * 28], n=30))
    robust = study.sensitivity(restriction, bounds=0)
    width = study.overall.conf_high - study.overall.conf_low
    assert np.ptp(robust.tidy().to_numpy()[0, 1:]) >= width * (1 - 1e-6) > 2 * 1.96 * study.overall.std_error
    assert "approximate" in robust.notes[-1]


def test_the_smoothness_estimator_does_not_chase_a_few_treated_units_noise():
    data = panel([6, 6, 6, *[0] * 47], n=50).assign(y=np.random.default_rng(1).normal(size=400))
    mirrored = data.assign(y=data["y"].mask((data["cohort"] > 0) & (data["time"] >= 6), -data["y"]))
    studies = [study_of(events(table), None, Notes())[0] for table in (data, mirrored)]
    weights = [restrict(study, study.weights(None), "smoothness", Notes()).estimator for study in studies]
    np.testing.assert_allclose(*weights, atol=0.03)
