"""What the progress line says of a call that takes long."""

import threading

import pytest

import mcdist
from mcdist.engine.progress import Progress


@pytest.mark.parametrize(
    ("slow", "words"),
    [(0, "compiling or starting for"), (5, "held up for")],
    ids=["first", "later"],
)
def test_only_a_later_call_is_said_to_hold_the_run_up(monkeypatch, slow, words):
    lines, said, unlucky = [], threading.Event(), mcdist.stream(1, slow).random()

    def show(self, fraction, text):
        if f"replicate {slow} " in text:
            lines.append(text)
            said.set()

    def replicate(rng):
        if (u := rng.random()) == unlucky:
            assert said.wait(60)
        return u

    monkeypatch.setattr("mcdist.engine.progress.Progress.show", show)
    monkeypatch.setattr("mcdist.engine.reporter._PATIENCE_SECONDS", 0.1)
    mcdist.run(mcdist.IID(replicate, vectorized=False), 8, seed=1, workers=1, progress=True)
    assert lines[0].startswith(f"1 worker, {words} ")


def test_a_sampler_that_is_slow_to_build_is_not_silent(monkeypatch):
    said = threading.Event()

    class Compiling(mcdist.Chains):
        def _sampler(self, setting):
            assert said.wait(60)
            return super()._sampler(setting)

    def show(self, fraction, text):
        if text == "1 worker, compiling or starting":
            said.set()

    monkeypatch.setattr("mcdist.engine.progress.Progress.show", show)
    job = Compiling(lambda rng, x: rng.random(), 0.0)
    assert mcdist.run(job, 8, seed=1, workers=1, progress=True).complete


@pytest.mark.parametrize(("fraction", "shown"), [(1 - 9 / 10, " 10%"), (1 - 1e-9, " 99%")])
def test_the_share_done_is_rounded_down_but_not_for_a_rounding_error(capsys, fraction, shown):
    Progress(True).show(fraction, "1 worker")
    assert capsys.readouterr().err.startswith(f"mcdist: {shown}")
