"""Findings are models that write `summary.json`, and that are read back from the copy in a result."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_serializer, model_validator

if TYPE_CHECKING:
    from xarray import Dataset

Number = Annotated[
    float, BeforeValidator(lambda value: math.nan if value is None else value)
]  # JSON has no NaN


class Findings(BaseModel):
    """Each field that was given is a key of the summary. A campaign's section stands with all its defaults."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @classmethod
    def of(cls, result: "Dataset") -> Self:
        return cls.model_validate_json(result.attrs["summary"])

    def summary(self) -> dict[str, Any]:
        return self.model_dump(by_alias=True)

    @classmethod
    def _parts(cls) -> list[str]:
        return [
            name
            for name, field in cls.model_fields.items()
            if Part in getattr(field.annotation, "__mro__", ())
        ]

    @model_validator(mode="before")
    @classmethod
    def _gathered(cls, given: Any) -> Any:
        return dict.fromkeys(cls._parts(), given) | given if isinstance(given, dict) else given

    @model_serializer(mode="wrap")
    def _spread(self, dump: Any) -> dict[str, Any]:
        keys: dict[str, Any] = dump(self)
        for name, field in type(self).model_fields.items():
            if name not in self.model_fields_set:
                keys.pop(field.serialization_alias or name, None)
        for name in self._parts():
            keys |= keys.pop(name, {})
        return keys


class Part(Findings):
    """Findings that several summaries share. Their keys stand among those of the model that holds them."""
