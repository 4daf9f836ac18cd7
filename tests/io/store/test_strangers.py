"""What is not the store's run is refused, with the difference named and nothing changed."""

import decimal
import json
import os
import runpy

import numpy as np
import pytest
import store_models as models
from store_models import contents, environment, run, stopping_after

import mcdist
from mcdist.errors import InputError, MonteCarloWarning, StoreError

pytestmark = pytest.mark.filterwarnings("error::mcdist.errors.MonteCarloWarning")


def refused(store, words, job, n=5000, **options):
    before = contents(store)
    with pytest.raises(StoreError, match=words):
        run(job, n, store, **options)
    assert contents(store) == before


def from_source(folder, source):
    path = folder / "model.py"
    path.write_text(f"import mcdist\nimport numpy as np\n{source}")
    return runpy.run_path(str(path))["job"]


@pytest.mark.parametrize(
    ("job", "options", "words"),
    [
        (models.job, {"seed": 2}, "seed is 1 in the store, but 2 here"),
        (models.job, {"params": {"scale": 2.0}}, r"params\['scale'\] is absent .* 2.0"),
        (models.job, {"sweep": {"scale": [1.0]}}, "list of parameters is"),
        (models.job, {"rng": "Philox"}, "rng is .*Philox"),
        (models.job, {"streams": "jump"}, "streams is spawn"),
        (models.kept, {}, "keep is False"),
        (mcdist.IID(models.vector, batch_size=51), {}, "batch_size is 50"),
        (models.chains, {}, "kind is iid"),
    ],
)
def test_other_settings(job, options, words, tmp_path):
    run(models.job, 500, tmp_path)
    refused(tmp_path, words, job, **options)


def test_one_element_of_a_large_parameter(tmp_path):
    job, data = mcdist.IID(lambda rng, n, data: rng.choice(data, n)), np.arange(1e4)
    run(job, 100, tmp_path, params={"data": data})
    data[5000] += 1
    refused(tmp_path, r"params\['data'\]", job, params={"data": data})


@pytest.mark.parametrize("n", [500, 5000], ids=["finished", "extended"])
def test_a_model_that_reads_other_data(n, tmp_path):
    run(models.job, 500, tmp_path)
    with environment(SHIFT=1e-9):
        refused(tmp_path, "other numbers .* first batch", models.job, n)


def test_losing_the_fingerprint_lets_no_stranger_in(tmp_path):
    run(models.job, 30, tmp_path)
    for harm in (lambda path: path.write_text("{"), lambda path: path.unlink()):
        harm(tmp_path / "model.json")
        with environment(SHIFT=1):
            refused(tmp_path, "other numbers", models.job)
        n = mcdist.load(tmp_path).n + 500
        assert run(models.job, n, tmp_path).digest == run(models.job, n).digest
        assert json.loads((tmp_path / "model.json").read_text())["n"] == 30


def test_a_change_that_the_first_replicate_does_not_show(tmp_path):
    def coin(rng):
        return rng.random() < (0.05 if "BIASED" not in os.environ else 0.6)

    job = mcdist.IID(coin, vectorized=False)
    first = run(job, 400, tmp_path).draws["x"][0]
    with environment(BIASED=1):
        assert run(job, 1).draws["x"][0] == first
        refused(tmp_path, "other numbers", job)


RARE = """
def rare(rng, n):
    x = rng.random(n)
    return np.where(x > {edge}, 0, x)  # {comment}
job = mcdist.IID(rare, batch_size=10)
"""


def test_an_edited_comment_is_no_change(tmp_path):
    run(from_source(tmp_path, RARE.format(edge=2, comment="one")), 500, tmp_path / "store")
    job = from_source(tmp_path, "\n\n# moved\n" + RARE.format(edge=2, comment="two"))
    assert run(job, 900, tmp_path / "store").digest == run(job, 900).digest


def test_an_edit_is_refused_if_any_sample_shows_it_and_else_warned_of(tmp_path):
    store, old = tmp_path / "store", from_source(tmp_path, RARE.format(edge=2, comment=""))
    run(old, 500, store)
    edge = mcdist.stream(1, 0).random(10).max()  # so that the first batch is as it was
    new = from_source(tmp_path, RARE.format(edge=edge, comment=""))
    assert run(new, 10).digest == run(old, 10).digest
    refused(store, r"batch \d+. The likely cause is changed code", new)
    with pytest.warns(MonteCarloWarning, match="code has changed"):
        run(from_source(tmp_path, RARE.format(edge=3, comment="")), 600, store)


LATE = """
def step(rng, state):
    models.tick()
    return state[0] + 1, state[1] / 2 + rng.normal() + {shift} * (state[0] > 40)
import store_models as models
job = mcdist.Chains(step, (0, 0.0), chains=1, warmup={warmup}, batch_size=10)
"""


@pytest.mark.parametrize(("warmup", "words"), [(0, "of chain 0"), (1000, "the warm-up of chain 0")])
def test_a_change_that_shows_only_late_in_a_chain(warmup, words, tmp_path):
    store = tmp_path / "store"
    with stopping_after(200):
        run(from_source(tmp_path, LATE.format(shift=0, warmup=warmup)), 5000, store)
    refused(store, words, from_source(tmp_path, LATE.format(shift=1, warmup=warmup)))


def test_a_change_in_one_cell_of_a_sweep(tmp_path):
    source = "job = mcdist.IID(lambda rng, n, a: rng.random(n) + {} * (a == 3), batch_size=100)"
    sweep = {"a": [1, 2, 3]}
    run(from_source(tmp_path, source.format(0)), 500, tmp_path / "store", sweep=sweep)
    refused(tmp_path / "store", "in cell 2", from_source(tmp_path, source.format(1)), sweep=sweep)


def edit_plan(store, change):
    plan = json.loads((store / "plan.json").read_text())
    change(plan)
    (store / "plan.json").write_text(json.dumps(plan))


def test_other_library_versions_warn(tmp_path):
    run(models.job, 500, tmp_path)
    edit_plan(tmp_path, lambda plan: plan["versions"].update(numpy="1.0.0"))
    with pytest.warns(MonteCarloWarning, match="numpy 1.0.0 against"):
        assert run(models.job, 900, tmp_path).complete


@pytest.mark.filterwarnings("error")
def test_another_release_of_mcdist_does_not_warn(tmp_path):
    run(models.job, 500, tmp_path)
    edit_plan(tmp_path, lambda plan: plan["versions"].update(mcdist="0.1.0"))
    assert run(models.job, 900, tmp_path).digest == run(models.job, 900, None).digest


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda plan: plan.update(format_version=3), "newer than .* Upgrade"),
        (lambda plan: plan.update(format_version="1"), "no mcdist writes"),
        (lambda plan: plan["spec"].update(seed=2), "altered or damaged"),
        (lambda plan: plan.pop("first_goal"), "altered or damaged"),
        (lambda plan: plan.clear(), "missing or damaged"),
    ],
)
def test_a_newer_or_altered_plan(change, words, tmp_path):
    run(models.job, 500, tmp_path)
    edit_plan(tmp_path, change)
    refused(tmp_path, words, models.job)
    with pytest.raises(StoreError, match=words):
        mcdist.load(tmp_path)


@pytest.mark.parametrize("name", ["thesis.tex", "plan.json", ".hidden"])
def test_a_folder_of_other_things_is_left_alone(name, tmp_path):
    (tmp_path / name).write_text('{"mine": 1}')
    refused(tmp_path, "not an mcdist store", models.job)
    with pytest.raises(InputError, match="neither an mcdist store"):
        mcdist.load(tmp_path)
    with pytest.raises(StoreError, match="is a file"):
        run(models.job, 10, tmp_path / name)


@pytest.mark.parametrize("warmup", [0, 1000])
def test_a_state_that_needs_pickle_is_refused_at_the_start(warmup, tmp_path):
    def step(rng, state):
        models.tick()
        return state

    def job(state):
        return mcdist.Chains(step, [state], observe=len, chains=1, warmup=warmup)

    with environment(CALLS=0):
        with pytest.raises(StoreError, match="holds a Decimal, which a store cannot keep"):
            run(job(decimal.Decimal(1)), 10**6, tmp_path)
        assert int(os.environ["CALLS"]) < 200
    assert contents(tmp_path) == {}
    assert run(job([1]), 10, tmp_path, seed=2).complete
