"""Checks: the one way in which a doubt travels from where it arises to the user.

Code that reads files passes its checks to `record`. Planners put theirs into the `Plan`, and
processors into the result. The console, `summary.json`, the reports, the map and the exit code only
render them.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

Verdict = Literal["good", "doubtful", "failed"]
Outcome = Literal["passed", "note", "doubt", "failure", "defect"]


@dataclass(frozen=True)
class Check:
    """One question that was put to the inputs or to the result, and its answer.

    The outcome says what the answer means:

    - ``passed``: other data bear the input out.
    - ``note``: an assumption or a small loss that the user should know of. The verdict stays good.
    - ``doubt``: the data contradict an input, or an input was replaced. The verdict is doubtful.
    - ``failure``: the job was not done. The verdict is failed.
    - ``defect``: something is wrong with the plant. That is a result, and has no bearing on the
      verdict.

    The code is stable from release to release, so programs branch on it and never on the message.
    The message gives the cause and the remedy in whole sentences. The subjects are the ids, files
    or keys that the check concerns.
    """

    code: str
    outcome: Outcome
    message: str
    subjects: tuple[str, ...] = ()
    value: float | None = None  # what was found
    limit: float | None = None  # what the value was compared with
    unit: str = ""  # of the value and the limit

    @property
    def passed(self) -> bool:
        """Whether this check leaves nothing to be put right."""
        return self.outcome in ("passed", "note")

    def within(self, part: str) -> Self:
        """Return this check with its message naming a part of the job, such as one flight."""
        return replace(self, message=f"{part}: {self.message}")

    def summary(self) -> dict[str, Any]:
        """Return the check as `summary.json` holds it."""
        return {
            "code": self.code,
            "passed": self.passed,
            "outcome": self.outcome,
            "message": self.message,
            "subjects": [str(subject) for subject in self.subjects],
            "value": _finite(self.value),
            "limit": _finite(self.limit),
            "unit": self.unit,
        }

    @classmethod
    def from_summary(cls, entry: Mapping[str, Any]) -> Self:
        """Read a check back from its entry in `summary.json`."""
        return cls(
            code=entry["code"],
            outcome=entry["outcome"],
            message=entry["message"],
            subjects=tuple(entry["subjects"]),
            value=entry["value"],
            limit=entry["limit"],
            unit=entry["unit"],
        )


def _finite(number: float | None) -> float | None:
    """Return the number as a float, or None for NaN and infinity, which JSON cannot hold."""
    return float(number) if number is not None and math.isfinite(number) else None


def verdict_of(checks: Iterable[Check]) -> Verdict:
    """Judge the measurement by the worst of its checks."""
    outcomes = {check.outcome for check in checks}
    if "failure" in outcomes:
        return "failed"
    return "doubtful" if "doubt" in outcomes else "good"


def with_outcome(checks: Iterable[Check], *outcomes: Outcome) -> list[Check]:
    """Return the checks that have these outcomes, in the order of the outcomes."""
    listed = list(checks)
    return [check for outcome in outcomes for check in listed if check.outcome == outcome]


def quality_summary(checks: Iterable[Check]) -> dict[str, Any]:
    """Return the keys that checks give a `summary.json`. A repeated check is listed once."""
    distinct = {(check.code, check.message): check for check in checks}.values()
    of_measurement = with_outcome(distinct, "failure", "doubt", "note", "passed")
    return {
        "quality": {
            "verdict": verdict_of(of_measurement),
            "checks": [check.summary() for check in of_measurement],
        },
        "defects": [check.summary() for check in with_outcome(distinct, "defect")],
        "warnings": [check.message for check in of_measurement if check.outcome != "passed"],
    }


def checks_in(summary: Mapping[str, Any]) -> list[Check]:
    """Read the checks back from a summary. Those of the first releases have none."""
    entries = [*summary.get("quality", {}).get("checks", ()), *summary.get("defects", ())]
    return [Check.from_summary(entry) for entry in entries]


_recorded: ContextVar[list[Check] | None] = ContextVar("recorded", default=None)


@contextmanager
def recording() -> Iterator[list[Check]]:
    """Gather the checks that are passed to `record` within this block.

    A nested block shares the outer block's list.
    """
    outer = _recorded.get()
    checks = [] if outer is None else outer
    token = _recorded.set(checks)
    try:
        yield checks
    finally:
        _recorded.reset(token)


def record(check: Check) -> None:
    """Add a reader's check to the job at hand, once, however often the file is read.

    It is also issued as a Python warning, so that the user can stop a long job at its start.
    """
    checks = _recorded.get()
    if checks is not None:
        if check in checks:
            return
        checks.append(check)
    if check.outcome != "passed":
        warnings.warn(check.message, stacklevel=2)
