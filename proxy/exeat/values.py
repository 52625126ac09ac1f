"""For the values that every call makes."""

from dataclasses import dataclass, field
from typing import dataclass_transform


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen[T](cls: type[T]) -> type[T]:
    """A dataclass that the type checker keeps frozen. One that guards itself takes four times as long to make."""
    return dataclass(slots=True, unsafe_hash=True)(cls)
