"""What a measuring method is to the rest of the product."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

if TYPE_CHECKING:
    from xarray import Dataset

    from skymetrology.drone.plan import Plan
    from skymetrology.files.campaign import Campaign, FlightCampaign
    from skymetrology.files.output import Columns, Output
    from skymetrology.reports.page import Report

C = TypeVar("C", bound="Campaign")
P = TypeVar("P", bound="Plan")
Exports = Callable[
    ["Dataset", int | None], Iterable[tuple[str, bytes]]
]  # files by name, made by so many workers


class Steps(NamedTuple):
    plan: Callable[[Any], Any]
    briefing: Callable[[Any], Report] | None  # None if there is nothing to plan
    simulate: Callable[
        [Any, Output, int], Dataset
    ]  # writes a campaign like a real one, and returns the truth
    process: Callable[[Any, int | None], Dataset]
    report: Callable[[Dataset], Report]
    tables: Callable[[Dataset], Mapping[str, Columns]]  # by file name
    exports: Exports | None


def steps_of(
    schema: type[C],
    plan: Callable[[C], P],
    briefing: Callable[[P], Report] | None,
    simulate: Callable[[P, Output, int], Dataset],
    process: Callable[[C, int | None], Dataset],
    report: Callable[[Dataset], Report],
    tables: Callable[[Dataset], Mapping[str, Columns]],
    exports: Exports | None = None,
) -> Steps:
    """Here mypy checks that the steps take the ``schema``'s campaigns, and the planner's plans."""
    return Steps(plan, briefing, simulate, process, report, tables, exports)


class Method(Protocol):
    """It imports its code only when asked for it, so that no command waits for another method's libraries."""

    name: str  # as in `campaign.toml`, and the folder of its example in `missions`
    compared: tuple[str, ...]  # the variables that `compare` subtracts, where both sides have them
    further_examples: tuple[str, ...] = ()

    def schema(self) -> type[Campaign]:
        """The class of its campaigns."""

    def steps(self) -> Steps: ...


class Flown(Method, Protocol):
    """A method whose pictures come from a drone."""

    def schema(self) -> type[FlightCampaign]:
        from skymetrology.files.campaign import FlightCampaign

        return FlightCampaign
