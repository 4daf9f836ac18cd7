"""Every kernel and method gives the first release's numbers, and goes on from its stores.

`scripts/pin_release.py` made the fixtures. Never make them again. Digests must match wherever the
arithmetic is that of the machine that made them. Elsewhere the means must match to a tolerance.
"""

import dataclasses
import functools
import json
import shutil
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import released

import mcdist
from mcdist.cli import main
from mcdist.errors import StoreError
from mcdist.io.store.folder import Store
from mcdist.io.store.plans import differences
from mcdist.records import state_codec
from mcdist.records.spec import Spec

FIXTURES = Path(__file__).parent / "fixtures"
PINNED = json.loads((FIXTURES / "released.json").read_text())
PINS = PINNED["cases"]
SAME_ARITHMETIC = released.arithmetic() == PINNED["arithmetic"]

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*begun with other library versions"),
    pytest.mark.filterwarnings("error:.*(is missing|truncated or altered|belongs to another run)"),
    # A job's code is hashed as bytecode, which differs between versions of Python.
    pytest.mark.filterwarnings(
        f"{'error' if sys.version_info[:2] == (3, 11) else 'ignore'}:The job's code has changed"
    ),
]


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(FIXTURES / "released.tar.xz") as packed:
        packed.extractall(folder, filter="data")
    return folder


@pytest.fixture
def old(archive, tmp_path):
    """Gives a copy of one of the release's stores."""
    return lambda name, store: shutil.copytree(archive / name / store, tmp_path / store)


def run(name, **options):
    if name.startswith("compiled"):
        pytest.importorskip("numba")
    return released.run(name, **options)


fresh = functools.cache(run)


def assert_pinned(name, result, exact=SAME_ARITHMETIC):
    assert result.complete
    if exact:
        assert result.digest == PINS[name]["digest"]
    else:
        np.testing.assert_allclose(result.summary()["mean"], PINS[name]["means"], 1e-6, 1e-9)


def go_on(name, store):
    try:
        return run(name, store=store)
    except StoreError as error:
        if not SAME_ARITHMETIC and ("other numbers" in str(error) or "method's" in str(error)):
            pytest.skip("the store is rightly refused, since this machine rounds differently")
        raise


def outline(value):
    """A state without its numbers: the containers, their keys in order, and the arrays' types."""
    if isinstance(value, dict):
        return "dict", [(key, outline(item)) for key, item in value.items()]
    if isinstance(value, list | tuple):
        return type(value).__name__, [outline(item) for item in value]
    return np.asarray(value).dtype.name, np.shape(value)


def states(store):
    """The outline of the states and generators in a store, by whether they are in warm-up."""
    marks = [mark for work in Store.open(store).works() for mark in work.marks if mark.carry]
    return {mark.batch < 0: outline(state_codec.decode(mark.carry, {})[:2]) for mark in marks}


@pytest.mark.parametrize("name", PINS)
def test_a_fresh_run_gives_the_pinned_result(name):
    assert_pinned(name, fresh(name))


@pytest.mark.parametrize("name", PINS)
def test_old_files_open(name, archive):
    store, *saved = (mcdist.load(path) for path in sorted((archive / name).glob("short*")))
    assert {result.digest for result in (store, *saved)} == {PINS[name]["short"]}
    assert store.complete
    assert saved[0].check().table.equals(store.check().table)


@pytest.mark.parametrize("store", ["short", "unfinished"])
@pytest.mark.parametrize("name", PINS)
def test_an_old_store_goes_on(name, store, old):
    path = old(name, store)
    before = states(path)
    assert_pinned(name, go_on(name, path))
    if store == "unfinished" and isinstance(released.case(name)[0], mcdist.Chains):
        assert list(before) == [True]


@pytest.mark.skipif(not SAME_ARITHMETIC, reason="this machine rounds differently")
@pytest.mark.parametrize("name", ["IID", "RandomWalk"])
def test_an_old_store_grows(name, old):
    (job, n), path = released.case(name), old(name, "short")
    options = {"seed": 3, "workers": 1, "sweep": {"a": [1.5, 2.0, 1.0]}}
    grown = mcdist.run(job, n // 3, store=path, **options)
    assert grown.digest == mcdist.run(job, n // 3, **options).digest == mcdist.load(path).digest
    assert run(name, short=True, store=path).digest == PINS[name]["short"]


@pytest.mark.parametrize("name", PINS)
def test_a_new_store_has_the_old_plan_and_states(name, archive, tmp_path):
    run(name, short=True, store=tmp_path)
    before = archive / name / "short"
    assert states(tmp_path).get(False) == states(before).get(False)
    if SAME_ARITHMETIC:  # a pilot's results are in the plan
        assert Store.open(tmp_path).plan["run"] == Store.open(before).plan["run"]


def test_the_lessons_of_warmup_keep_their_keys_and_order(archive):
    """A finished store has none, and other kernels hold them packed, where only order tells."""
    from mcdist.kernels.walk.adaptation import new_lessons

    _, [(_, state), _] = states(archive / "RandomWalk" / "unfinished")[True]
    assert outline(new_lessons(1, 2)) == dict(state)["lessons"]


@pytest.mark.parametrize("exact", [True, False])
def test_the_harness_sees_a_changed_kernel(exact):
    job, n = released.chains(mcdist.kernels.RandomWalk(released.logp, scale=0.7001, adapt=False))
    changed = mcdist.run(job, n, seed=3, sweep={"a": [1.0, 2.0]}, workers=1)
    assert_pinned("fixed walk", fresh("fixed walk"), exact=False)
    with pytest.raises(AssertionError):
        assert_pinned("fixed walk", changed, exact)


def test_the_harness_sees_keys_change():
    states = [{"a": 1.0, "b": 2.0}, {"b": 2.0, "a": 1.0}, {"a": 1.0, "c": 2.0}, {"a": 1, "b": 2.0}]
    assert len({str(outline(state)) for state in states}) == len(states)


def test_the_archive_names_no_machine(archive):
    for path in filter(Path.is_file, archive.rglob("*")):
        assert not any(word in path.read_bytes() for word in (b"/work", b"/tmp", b"/opt"))


def add_settings(patch):
    """Give `Spec` two more fields, as a later release might."""

    @dataclasses.dataclass(frozen=True)
    class Later(Spec):
        later: int = 1
        more: dict = dataclasses.field(default_factory=dict)

    for name in ("__init__", "__dataclass_fields__"):
        patch.setattr(Spec, name, getattr(Later, name))


def test_a_later_setting_leaves_old_files_working(archive, old, tmp_path, monkeypatch):
    add_settings(monkeypatch)
    for name in ("short", "short.nc"):
        assert mcdist.load(archive / "IID" / name).digest == PINS["IID"]["short"]
    run("IID", store=tmp_path / "new", shard=(1, 2))
    assert Store.open(tmp_path / "new").spec.later == 1
    assert_pinned("IID", go_on("IID", old("IID", "short")))
    shards = [str(old("IID", "unfinished")), str(tmp_path / "new")]
    with pytest.raises(SystemExit, match="0"):
        main(["merge", *shards, "-o", str(tmp_path / "all")])
    assert_pinned("IID", mcdist.load(tmp_path / "all"))


def test_a_later_setting_in_use_makes_another_run(archive, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        add_settings(patch)
        record = mcdist.load(archive / "IID" / "short.nc")._record
        used = dataclasses.replace(record.spec, later=2)
        assert differences(record.spec, used) == ["later is 1 in the store, but 2 here"]
        Store.create(tmp_path / "store", used, 9, {})
        with pytest.raises(StoreError, match="later is 2 in the store, but 1 here"):
            run("IID", store=tmp_path / "store")
        mcdist.Result(dataclasses.replace(record, spec=used)).save(tmp_path / "saved.nc")
        assert mcdist.load(tmp_path / "saved.nc")._record.spec.later == 2
    for name in ("store", "saved.nc"):
        with pytest.raises(StoreError, match=r"setting 'later'.* Upgrade"):
            mcdist.load(tmp_path / name)
