"""Python values as JSON for the engine, and the engine's edits put back into values of the same types."""

from __future__ import annotations

import collections
import contextlib
import copy
import dataclasses
import datetime
import enum
import functools
import json
import math
import os
import types
import uuid
from collections.abc import Iterator, Mapping, MappingView
from decimal import Decimal
from pathlib import PurePath
from typing import Any

from exeat.errors import RedactionError

MAX_DEPTH = 100
MAX_VALUES = 2_000_000
MAX_VALUE_BYTES = 64 * 1024 * 1024

_COLLECTIONS = (list, tuple, set, frozenset, collections.deque, collections.UserList, MappingView)
_PRINTABLE = (datetime.date, datetime.time, datetime.timedelta, uuid.UUID, complex, range)
_CONSTANTS = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}
_BYTES = (bytes, bytearray, memoryview)
_PYDANTIC_STORES = ("__pydantic_extra__", "__pydantic_private__")
_ENCODER = json.JSONEncoder(ensure_ascii=False, check_circular=False, separators=(",", ":"))


class Flattened:
    """Raises `RedactionError` for a value that has no end, or is too large to inspect."""

    def __init__(self, value: Any) -> None:
        self._value = value
        self._open: set[int] = set()
        self._count = 0
        self._uninspected: dict[str, None] = {}
        self._binary_size = 0
        try:
            self._plain = self._flatten(value)
            self.json = _ENCODER.encode(self._plain).encode("utf-8", "backslashreplace")
        except RedactionError:
            raise
        except Exception as error:
            raise RedactionError(f"reading a value raised {type(error).__name__}; pass plain data") from error
        if len(self.json) > MAX_VALUE_BYTES:
            raise RedactionError(f"a value is over {MAX_VALUE_BYTES >> 20} MiB; pass it in smaller parts")

    def notes(self) -> dict[str, Any]:
        """What the JSON leaves out."""
        return {"uninspected": list(self._uninspected), "binary_size": self._binary_size} if self._uninspected else {}

    def links(self, folder: str) -> list[str]:
        """Where the strings that name files really lead, for those that go through a symbolic link."""
        found = set()
        short = (text for text in _strings_in(self._plain) if len(text) < 4096)
        for word in {word for text in short for word in (text, *text.split())}:
            with contextlib.suppress(ValueError):  # A NUL or a lone surrogate names no file.
                path = os.path.join(folder, os.path.expanduser(word))  # noqa: PTH111, PTH118 (any text will do for these)
                if os.path.lexists(path) and (real := os.path.realpath(path)) != os.path.abspath(path):  # noqa: PTH100
                    found.add(real)
        return sorted(found)

    def edited(self, redacted: bytes) -> Any:
        """Containers with an edit below them are copied. Everything else is the caller's own object."""
        if not redacted:
            return self._value
        try:
            after = json.loads(redacted, object_pairs_hook=_distinct, parse_constant=_CONSTANTS.get)
            return self._rebuild(self._value, self._plain, after)
        except Exception as error:
            cause = f"a redacted value could not be put back into its type ({type(error).__name__}); pass plain data"
            raise RedactionError(cause) from None

    def _flatten(self, value: Any) -> Any:
        self._count += 1
        if value is None or type(value) in (str, int, bool):
            return value
        if isinstance(value, float):
            # NaN differs from itself, so an unchanged one can only be told by being the same object.
            return math.nan if math.isnan(value) else value
        if isinstance(value, enum.Enum):
            return self._flatten(value.value)
        fields = fields_of(value)
        if fields is None and not isinstance(value, (Mapping, *_COLLECTIONS)):
            return self._flatten_leaf(value)
        if id(value) in self._open:
            raise RedactionError(f"a {type(value).__name__} contains itself; pass a value without a cycle")
        if len(self._open) >= MAX_DEPTH:
            raise RedactionError(f"a value is nested more than {MAX_DEPTH} levels deep; flatten it")
        if self._count > MAX_VALUES:
            raise RedactionError(f"a value has more than {MAX_VALUES:,} parts; pass it in smaller ones")
        self._open.add(id(value))
        plain: Any
        if fields is not None or isinstance(value, Mapping):
            pairs = (value if fields is None else fields).items()
            plain = _distinct(
                [(key if type(key) is str else self._key(key), self._flatten(item)) for key, item in pairs]
            )
        else:
            plain = [self._flatten(item) for item in value]
        self._open.remove(id(value))
        return plain

    def _key(self, key: Any) -> str:
        plain = self._flatten(key)
        return plain if isinstance(plain, str) else json.dumps(plain)

    def _flatten_leaf(self, value: Any) -> Any:
        if isinstance(value, (str, int)):
            return value
        if isinstance(value, Decimal):
            whole = value.is_finite() and value.adjusted() < 100 and value == int(value)
            return int(value) if whole else self._flatten(float(value))
        if isinstance(value, (PurePath, collections.UserString, *_PRINTABLE)):
            return str(value)
        if isinstance(value, os.DirEntry):  # Not every `PathLike`: asking a remote one for its path may download it.
            return os.fsdecode(value)
        if isinstance(value, _BYTES):
            try:
                return bytes(value).decode()
            except UnicodeDecodeError:
                self._binary_size += memoryview(value).nbytes
                self._uninspected["binary data"] = None
                return "<binary data>"
        self._uninspected[f"an object of type {type(value).__name__}"] = None
        return f"<{type(value).__name__}>"

    def _rebuild(self, value: Any, before: Any, after: Any) -> Any:
        if before is after or before == after:
            return value
        if not isinstance(after, (dict, list)) or isinstance(value, enum.Enum):
            return _as_type_of(value, after)
        if isinstance(after, list):
            return _refilled(value, [self._rebuild(*each) for each in zip(value, before, after, strict=True)])
        fields = fields_of(value)
        pairs = zip((value if fields is None else fields).items(), before.items(), after.items(), strict=True)
        rebuilt = [(key, old[0], new[0], self._rebuild(item, old[1], new[1])) for (key, item), old, new in pairs]
        if fields is not None:
            return with_fields(value, {key: item for key, _, _, item in rebuilt})
        return _refilled(value, {self._rebuild_key(key, old, new): item for key, old, new, item in rebuilt})

    def _rebuild_key(self, key: Any, before: str, after: str) -> Any:
        if before == after:
            return key
        if isinstance(key, (tuple, frozenset)):
            try:
                return self._rebuild(key, json.loads(before), json.loads(after))
            except ValueError:
                return after
        return _as_type_of(key, after)


@functools.lru_cache(maxsize=1024)
def is_record_type(kind: type) -> bool:
    """A dataclass, a pydantic model or a named tuple, told without importing pydantic."""
    named = issubclass(kind, tuple) and hasattr(kind, "_fields")
    pydantic = any(base.__name__ == "BaseModel" and base.__module__.startswith("pydantic") for base in kind.__mro__)
    return named or pydantic or dataclasses.is_dataclass(kind) or kind is types.SimpleNamespace


def fields_of(value: Any) -> dict[str, Any] | None:
    """Everything that a record holds, declared or not. None for any other value."""
    kind: type = type(value)
    if kind in (dict, list, tuple) or not is_record_type(kind):
        return None
    if isinstance(value, tuple):
        return dict(zip(value._fields, value, strict=True))  # type: ignore[attr-defined]
    declared = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    fields = {field.name: getattr(value, field.name) for field in declared if hasattr(value, field.name)}
    for store in ("__dict__", *_PYDANTIC_STORES):
        fields.update(getattr(value, store, None) or {})
    return fields


def with_fields(value: Any, fields: dict[str, Any]) -> Any:
    """A copy, made without validators, which a placeholder would not pass."""
    if isinstance(value, tuple):
        return tuple.__new__(type(value), fields.values())
    made = copy.copy(value)
    if made is value:
        raise TypeError("it cannot be copied")
    stores = [getattr(made, name, None) or {} for name in ("__dict__", *_PYDANTIC_STORES)]
    for name, item in fields.items():
        if (store := next((store for store in stores if name in store), None)) is not None:
            store[name] = item
        else:
            object.__setattr__(made, name, item)
    return made


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Keys that have become equal are numbered, so that no entry is lost."""
    result = dict(pairs)
    if len(result) == len(pairs):
        return result
    result, number = {}, 1
    for key, item in pairs:
        name = key
        while name in result:
            number += 1
            name = f"{key} ({number})"
        result[name] = item
    return result


def _as_type_of(value: Any, text: Any) -> Any:
    """A redacted number or date can only be text."""
    if not isinstance(text, str) or isinstance(value, enum.Enum):
        return text
    if isinstance(value, _BYTES):
        return type(value)(text.encode())
    return type(value)(text) if isinstance(value, (str, PurePath, collections.UserString)) else text


def _refilled(value: Any, content: Any) -> Any:
    if isinstance(value, tuple):
        return tuple.__new__(type(value), content)
    if isinstance(value, (set, frozenset, types.MappingProxyType, collections.UserDict, collections.UserList)):
        return type(value)(content)
    if not isinstance(value, (dict, list, collections.deque)) or type(value) in (dict, list):
        return content
    made: Any = copy.copy(value)
    made.clear()
    (made.update if isinstance(made, dict) else made.extend)(content)
    return made


def _strings_in(plain: Any) -> Iterator[str]:
    if isinstance(plain, str):
        yield plain
    elif isinstance(plain, (dict, list)):
        for item in plain.values() if isinstance(plain, dict) else plain:
            yield from _strings_in(item)
