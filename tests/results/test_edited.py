"""An edited file gives a result or a DataError: never code, a hang or an unbounded allocation.

DIDML_FUZZ_SEEDS=20 tries twenty times as many edits, and with the second seed also writes each report.
"""

import inspect
import os
import signal
import sys
from collections import Counter
from dataclasses import replace

import numpy as np
import psutil
import pytest
from pandas.testing import assert_frame_equal

import didml
from didml.errors import OutOfMemory
from didml.results.base import Presentable
from didml.results.guard import Unusable
from didml.results.storage.records import RECORDS, record_of
from tests.results.editing import TRACE, Saved, use
from tests.results.kinds import KINDS, result

pytestmark = pytest.mark.filterwarnings("ignore")
SEEDS = int(os.environ.get("DIDML_FUZZ_SEEDS", "1"))
EDITS = 10


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    for name in KINDS:
        result(name).save(folder / name)
    return {name: Saved(folder / name) for name in KINDS}


@pytest.fixture
def bounded():
    """A minute of processor time and two more gigabytes, where the system can enforce them."""
    if sys.platform != "linux":
        yield
        return
    import resource

    limits = resource.getrlimit(resource.RLIMIT_AS)
    handler = signal.signal(signal.SIGVTALRM, lambda *_: pytest.fail("it hangs"))
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**31, limits[1]))
    signal.setitimer(signal.ITIMER_VIRTUAL, 60)
    yield
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, handler)
    resource.setrlimit(resource.RLIMIT_AS, limits)


def kinds_below(base):
    """The package's classes that can have instances."""
    found = [kind for child in base.__subclasses__() for kind in (child, *kinds_below(child))]
    return [kind for kind in found if kind.__module__.startswith("didml.") and not inspect.isabstract(kind)]


def test_every_kind_of_result_and_record_is_tried(files):
    # These only hold parts of a LearnedFit, and are never made on their own.
    parts = set(didml.LearnedFit.__mro__) - {didml.LearnedFit, *didml.Fit.__mro__}
    assert {kind for kind in kinds_below(Presentable) if not record_of(kind)} == parts
    assert set(RECORDS) - {role[0] for saved in files.values() for role in saved.places} == set()


@pytest.mark.parametrize("name", KINDS)
def test_an_unedited_file_gives_the_same_result(files, name):
    loaded, original = didml.load(files[name].path), result(name)
    assert (type(loaded), loaded.summary(), loaded.call) == (type(original), original.summary(), original.call)
    for table in ("tidy", "vcov", "influence", "catt"):
        if hasattr(original, table) and not (table == "influence" and name in ("external", "by_period")):
            assert_frame_equal(getattr(loaded, table)(), getattr(original, table)(), check_exact=True)


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("name", KINDS)
def test_an_edited_file_gives_a_result_or_a_data_error(files, bounded, tmp_path, name, seed):
    """Edits that loading admits pile up, as using a result takes far longer than loading it."""
    rng, saved, loaded = np.random.default_rng([seed, *name.encode()]), files[name], None
    shared_by = Counter(role for other in files.values() for role in other.places)
    for _ in range(EDITS):
        roles = list(saved.places)
        odds = np.array([(1 + 5 * saved.holds_numbers(role)) / max(shared_by[role], 1) for role in roles])
        edit = saved.write_edited(tmp_path / "edited", roles[rng.choice(len(roles), p=odds / odds.sum())], rng)
        try:
            loaded, saved = didml.load(tmp_path / "edited"), Saved(tmp_path / "edited")
            print("Admitted", edit)
        except didml.DataError as error:
            assert not isinstance(error, OutOfMemory), edit
    if loaded is not None and (unforeseen := use(loaded, tmp_path, report=seed == 1)):
        print("Unforeseen", *unforeseen, sep="\n")
        # The edits must be the cause.
        assert use(didml.load(files[name].path), tmp_path, report=seed == 1) == []
    assert TRACE not in os.environ


def test_an_unforeseen_error_blames_the_file_only_if_there_was_one(tmp_path):
    fit = result("att_gt")
    fit.save(tmp_path / "fit.didml")
    loaded = didml.load(tmp_path / "fit.didml")
    for source, kind in ((fit, AttributeError), (loaded, Unusable), (loaded.aggregate("event"), Unusable)):
        broken = replace(source, _estimates=None)
        for call in (broken.tidy, broken.plot, broken.__repr__, lambda at=broken: didml.report(at, tmp_path / "page")):
            with pytest.raises(kind):
                call()
    with pytest.raises(TypeError):
        loaded.aggregate()
