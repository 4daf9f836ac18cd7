from pathlib import Path

import pytest
from hypothesis import settings

from mcdist.analysis.results.result import unheeded

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def own_signals():
    """A signal that one test's run took must not be delivered in the next test."""
    unheeded.clear()


@pytest.fixture(scope="session")
def reference():
    """The folder of other people's data, which lies beside the checkout and is not part of it."""
    folder = ROOT.parent / "shared" / "reference"
    if not folder.is_dir():
        pytest.skip("the reference data is not beside this checkout, in ../shared/reference")
    return folder


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """A client and the scheduler's file. One worker has one thread, and the other two."""
    from cluster_models import commands

    with commands(tmp_path_factory.mktemp("cluster"), [1, 2]) as (client, file, _):
        yield client, file
