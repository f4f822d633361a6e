"""The base of the models that write `summary.json`, and are read back from its copy in a result."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_serializer, model_validator

if TYPE_CHECKING:
    from xarray import Dataset

# A float that may be NaN. JSON has no NaN, so it is stored as null.
Number = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]


class Findings(BaseModel):
    """A summary, or an entry of one. Each field that was given is one of its keys.

    A field that was not given is not written. But a field that holds a section of the campaign is
    written whole, with that section's defaults.
    """

    model_config = ConfigDict(frozen=True, defer_build=True)

    @classmethod
    def of(cls, result: "Dataset") -> Self:
        """Read the model from the summary that a result carries. Other keys are ignored."""
        return cls.model_validate_json(result.attrs["summary"])

    def summary(self) -> dict[str, Any]:
        """Return the keys and values as `summary.json` holds them."""
        return self.model_dump(by_alias=True)

    @classmethod
    def _parts(cls) -> list[str]:
        """Return the names of the fields whose type is a `Part`."""
        return [
            name
            for name, field in cls.model_fields.items()
            if Part in getattr(field.annotation, "__mro__", ())
        ]

    @model_validator(mode="before")
    @classmethod
    def _with_parts_nested(cls, given: Any) -> Any:
        """In reading, offer all of a summary's keys to each part that is not given by name."""
        if not isinstance(given, dict):
            return given
        return dict.fromkeys(cls._parts(), given) | given

    @model_serializer(mode="wrap")
    def _with_parts_flattened(self, dump: Any) -> dict[str, Any]:
        """In writing, drop the fields that were not given, and lift each part's keys to the top."""
        keys: dict[str, Any] = dump(self)
        for name, field in type(self).model_fields.items():
            if name not in self.model_fields_set:
                keys.pop(field.serialization_alias or name, None)
        for name in self._parts():
            keys |= keys.pop(name, {})
        return keys


class Part(Findings):
    """Findings that several summaries share.

    In `summary.json` a part is not nested: its keys stand beside those of the model that holds it.
    """
