"""The [log] table of a problem: how its variables are found in logs."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator


class LogSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    time: str | None = None
    """The time column. Without it, the column is found from its name and values."""
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    sample_period: float | None = Field(default=None, gt=0)
    """Seconds between rows, for logs that have no time column."""
    input_delay: float = Field(default=0.0, ge=0)
    """Seconds from an input's stamp until it acts."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for files whose numbers all look like 1,234."""
    names: tuple[str, ...] = ()
    """Column names, for files that have none."""
    keep: str | None = None
    """A condition on variables or columns. Only the rows that meet it are learned from."""
    columns: dict[str, str] = Field(default_factory=dict)
    """A state, signal or input, as an expression over columns."""

    @field_validator("columns", mode="before")
    @classmethod
    def _numbers_are_expressions(cls, columns: Any) -> Any:
        if not isinstance(columns, dict):
            return columns
        return {name: repr(text) if type(text) in (int, float) else text for name, text in columns.items()}

    @field_validator("time")
    @classmethod
    def _backticks_are_optional(cls, name: str | None) -> str | None:
        return name and name.strip("`")
