import dataclasses
from importlib import import_module

import pytest

import mcdist
from mcdist.records.kinds import KINDS, Kind


@pytest.mark.parametrize("name", KINDS)
def test_each_row_names_a_module_that_does_what_the_row_claims(name):
    module = import_module(KINDS[name].module)
    assert callable(module.estimate)
    assert hasattr(module, "dataset") == KINDS[name].curve


@pytest.mark.parametrize("diagnostic", [mcdist.rhat, mcdist.ess])
def test_a_new_weighted_row_is_refused(diagnostic, monkeypatch):
    job = mcdist.Chains(lambda rng, x: rng.normal(), lambda rng: rng.normal())
    record = mcdist.run(job, 200, seed=1)._record
    spec = dataclasses.replace(record.spec, estimators=[{"kind": "new"}])
    result = mcdist.Result(dataclasses.replace(record, spec=spec))
    monkeypatch.setitem(KINDS, "new", KINDS["mean"])
    assert diagnostic(result)["x"] > 0
    monkeypatch.setitem(KINDS, "new", Kind(KINDS["mean"].module, weighted=True))
    with pytest.raises(mcdist.InputError, match="weighted"):
        diagnostic(result)
