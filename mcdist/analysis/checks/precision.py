"""The rule that stops a run once it is precise enough. Importing it is cheap."""

from __future__ import annotations

import json
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mcdist.arguments import choice, flag, function, names_given, whole
from mcdist.errors import InputError

if TYPE_CHECKING:
    from mcdist.analysis.checks.precision_met import Derived, Judgement
    from mcdist.records.spec import Spec

_GROWTH = 4  # each count exceeds the last by one part in this many


@dataclass(frozen=True, kw_only=True)
class Precision:
    """Run until every estimate is this precise: ``run(job, n, until=Precision(rtol=0.01))``.

    `n` is then the cap. The rule is tried at counts fixed in advance, each a quarter above the
    last, so the run stops at the same point on any cluster. It does not stop while `check` has a
    problem with the quantities, such as chains that disagree or an event never seen. A float that
    is always 0, beside one that varies, is taken for a constant unless `var_names` names it.

    Parameters
    ----------
    atol, rtol : float, optional
        The 95% interval must reach no further from the mean than `atol`, or than `rtol` times
        the mean's size. With both, either is enough. So `mcse` ends at about half the tolerance.
    ess : float, optional
        The effective draws needed as well, in the bulk and the tails. For IID jobs, samples.
    var_names : str or list of str, optional
        The variables, or rows such as ``"theta[0]"``, that must be precise. By default all.
    fn : callable, optional
        A function of the means, as `delta` takes. The tolerances and `var_names` then apply to
        what it returns, and `ess` to the variables that it uses.
    each_cell : bool
        Stop each cell of a sweep as soon as it meets the rule. Its summary has a column ``n``.
    min_n : int, optional
        Do not stop before this n, as when rare values could still be unseen.
    nan : {"propagate", "omit"}
        As for `summary`. With "omit", values that are not finite do not keep the run going.
        The job must then keep its draws.

    Examples
    --------
    >>> import mcdist
    >>> job = mcdist.IID(lambda rng, n: rng.exponential(size=n))
    >>> result = mcdist.run(job, 10**9, seed=1, until=mcdist.Precision(rtol=0.01))
    >>> result.n
    49152
    """

    atol: float | None = None
    rtol: float | None = None
    ess: float | None = None
    var_names: str | Sequence[str] | None = None
    fn: Callable[..., Any] | None = None
    each_cell: bool = False
    min_n: int | None = None
    nan: str = "propagate"

    def __post_init__(self) -> None:
        if self.atol is None and self.rtol is None and self.ess is None:
            raise InputError("Precision needs at least one of atol, rtol and ess.")
        for name in ("atol", "rtol", "ess"):
            if (value := getattr(self, name)) is None:
                continue
            is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not is_number or not 0 < value < math.inf:
                raise InputError(f"{name} must be a positive number, or None, not {value!r}.")
            object.__setattr__(self, name, float(value))
        if self.var_names is not None:
            object.__setattr__(self, "var_names", names_given(self.var_names, only_text=True))
        if self.fn is not None:
            function("fn", self.fn)
        object.__setattr__(self, "each_cell", flag("each_cell", self.each_cell))
        if self.min_n is not None:
            object.__setattr__(self, "min_n", whole("min_n", self.min_n))
        if choice("nan", self.nan, ("propagate", "omit")) == "omit" and self.fn is not None:
            raise InputError("nan='omit' cannot go with fn, whose means must share their samples.")

    @property
    def _traits(self) -> dict[str, Any]:
        """What a result's notes say of the rule."""
        return {"each_cell": True} if self.each_cell else {}

    def _to_json(self) -> dict[str, Any]:
        """The form in a journal, with a hash for `fn`. Later fields are there only if set."""
        from mcdist.jobs.introspection import fingerprints

        data = {name: getattr(self, name) for name in ("atol", "rtol", "ess", "var_names")}
        data |= self._traits | ({"min_n": self.min_n} if self.min_n else {})
        data |= {"nan": self.nan} if self.nan == "omit" else {}
        data |= {} if self.fn is None else {"fn": "".join(fingerprints(self.fn).values())}
        return json.loads(json.dumps(data))

    def _admit(self, spec: Spec) -> None:
        """Refuse now what would otherwise end the run at its first NaN, however late that came."""
        if self.nan == "omit" and not (spec.keep and spec.direct):
            raise InputError(
                "nan='omit' in a stopping rule needs plain means whose draws are kept. Give the "
                "job keep=True, or have it return finite values."
            )

    def _counts(self, spec: Spec, cap: int) -> Iterator[int]:
        """The samples, or draws a chain, at which to judge: whole batches, and lastly `cap`."""
        batches = spec.batches(max(least_effort(spec), spec.samples(self.min_n or 0)))
        if spec.nets:
            batches = 1 << (batches - 1).bit_length()
        while batches * spec.batch_size < cap:
            yield batches * spec.batch_size
            batches += batches if spec.nets else -(-batches // _GROWTH)
        yield cap

    def _judge(self, result: Any, derived: Derived | None = None, early: bool = False) -> Judgement:
        """Whether the result is precise enough (`met`), and a sentence on it (`reason`).

        A rule with `fn` needs what that gives as `derived`. To stop `early`, short of the cap,
        takes better evidence of a sound tail, since one of many looks may hide a heavy one.
        """
        from mcdist.analysis.checks.precision_met import judge

        return judge(self, result, derived, early)


def least_effort(spec: Spec) -> int:
    """The first count to judge at: looking earlier would stop on a variance low by chance."""
    if spec.kind == "chains":
        return max(100, -(-1000 // spec.chains))
    # A replicate that averages many evaluations is near normal, so fewer of them will do.
    return max(32, (1000 if spec.vectorized else 200) // spec.cost)
