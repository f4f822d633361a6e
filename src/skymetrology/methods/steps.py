"""The interface between a measuring method and the rest of the product."""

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
# Takes a result and a number of workers, and yields the name and content of each mirror's files.
Exports = Callable[["Dataset", int | None], Iterable[tuple[str, bytes]]]


class Steps(NamedTuple):
    """The functions that make up a method, in the order in which a user needs them."""

    # Makes the plan of a campaign.
    plan: Callable[[Any], Any]
    # Makes the report of a plan. It is None if the method leaves the user nothing to plan.
    briefing: Callable[[Any], Report] | None
    # Takes a plan, a folder and a seed. Writes a campaign like a real one, and returns the truth.
    simulate: Callable[[Any, Output, int], Dataset]
    # Takes a campaign and a number of workers, and returns the result.
    process: Callable[[Any, int | None], Dataset]
    # Makes the report of a result.
    report: Callable[[Dataset], Report]
    # Makes the CSV tables of a result, by file name.
    tables: Callable[[Dataset], Mapping[str, Columns]]
    # Makes the files for each mirror. It is None if the method has none.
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
    """Gather a method's functions as its `Steps`.

    This exists for its signature. With it, mypy checks that the planner and the processor take the
    ``schema``'s campaigns, and that the briefing and the simulator take the planner's plans.
    """
    return Steps(
        plan=plan,
        briefing=briefing,
        simulate=simulate,
        process=process,
        report=report,
        tables=tables,
        exports=exports,
    )


class Method(Protocol):
    """A measuring method: its name, the class of its campaigns and its steps.

    A method imports its code only when asked for it, so that no command waits for another method's
    libraries.
    """

    name: str  # as in `campaign.toml`, and the folder of its example in `missions`
    compared: tuple[str, ...]  # the variables that `compare` subtracts, where both sides have them
    further_examples: tuple[str, ...] = ()  # the folders of its other examples in `missions`

    def schema(self) -> type[Campaign]:
        """Return the class that reads and checks this method's campaigns."""

    def steps(self) -> Steps:
        """Import and return this method's functions."""


class FlownMethod(Method, Protocol):
    """A method whose pictures come from a drone."""

    def schema(self) -> type[FlightCampaign]:
        """Return the class of campaigns that all flown methods share."""
        from skymetrology.files.campaign import FlightCampaign

        return FlightCampaign
