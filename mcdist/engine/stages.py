"""A run with a stopping rule: on to each count in turn, until the rule is met."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from mcdist.analysis.results.result import Result
from mcdist.engine.driver import Driver
from mcdist.engine.notices import non_finite
from mcdist.engine.process import one_thread
from mcdist.errors import InputError, warn
from mcdist.records.assembly.cut import cut
from mcdist.records.assembly.gather import gather
from mcdist.records.cells import words
from mcdist.records.kept_draws import free_memory
from mcdist.records.ledger import Ledger

if TYPE_CHECKING:
    from mcdist.analysis.checks.precision import Precision
    from mcdist.analysis.checks.precision_met import Judgement


def result_of(ledger: Ledger, notes: dict[str, Any], lazy: bool = False) -> Result:
    """The result so far."""
    eager = ledger.kept_draws.scattered and not lazy
    return Result(gather(ledger, dict(notes), min(2**28, free_memory() // 4) if eager else 0))


def in_stages(driver: Driver, caps: list[int], until: Precision, notes: dict[str, Any]) -> bool:
    """Returns whether the run came to its end. `caps` are the most for each cell."""
    ledger, resumer, spec = driver.ledger, driver.resumer, driver.ledger.spec
    counts, alone = list(until._counts(spec, max(caps))), until.each_cell and spec.cells > 1
    # Each cell's stop is found again from its stored work, which costs only the judging.
    passed, spoilt = resumer.passed(until) if resumer and not alone else 0, ""
    ends, going = list(caps), list(range(spec.cells))
    unmet: dict[int, str] = {}

    def note(count: int, met: bool, reason: str) -> None:
        if resumer:
            resumer.note_rule(until, passed, count, met, reason, ends if alone else None)

    for count in [count for count in counts if count > passed] or counts[-1:]:
        try:
            ledger.extend([min(count, end) for end in ends])
        except InputError as error:  # of memory: what has been done is still worth having
            driver.stopper.stop(str(error).rstrip("."))
            return False
        driver.stage = f"of {count * spec.cost:,}, where precision is next judged; "
        note(count, False, "the run stopped before it was judged")
        if not driver.work():
            return False
        with driver.stopper.halt, one_thread:  # judging may be slow, and must not delay a stop
            so_far = result_of(ledger, notes, lazy=alone)
            if alone:
                for cell in going:
                    verdict = _judge(until, Result(cut(so_far._record, [cell])), count < caps[cell])
                    unmet[cell] = verdict.reason
                    if verdict.met:
                        ends[cell], reason = ledger.goals[cell], unmet.pop(cell)
                going = [cell for cell in going if ends[cell] > count]
                if not (met := not unmet):
                    first = min(unmet)
                    where = f"{len(unmet):,} of {spec.cells:,} cells fall short, the first"
                    reason = f"{where} at {words(spec.design.labels(first))}. {unmet[first]}"
            else:
                verdict = _judge(until, so_far, count < counts[-1])
                met, reason = bool(verdict.met), verdict.reason
        if not (met or spoilt or count == counts[-1]) and (spoilt := non_finite(so_far)):
            warn(f"{spoilt} A rule that covers them cannot be met: the run goes to its cap.")
        del so_far  # it holds the draws, which the next stage copies to larger arrays
        notes["until"] = {"met": met, "reason": reason} | until._traits
        passed = passed if met else max(passed, count)
        note(count, met, reason)
        if met or not going:
            break
    return True


def _judge(until: Precision, result: Result, early: bool) -> Judgement:
    if until.fn is None or not result._record.moments.count.any(axis=(1, 2)).all():
        return until._judge(result, early=early)
    from mcdist.analysis.combinations.delta import derived

    return until._judge(result, derived(result, until.fn), early)
