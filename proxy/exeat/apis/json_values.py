"""Reading JSON that nobody vouches for. Any value may have any type."""

from typing import Any

from exeat.formats import JsonPath, json_load
from exeat.violation import Reason, Refused, Violation

type Object = dict[str, Any]

UNREADABLE = "exeat.unreadable_reply"
_ONLY_OBJECTS = frozenset({dict})


def unreadable(why: str) -> Refused:
    message = f"Exeat withheld the provider's reply, because {why}, so its tool calls cannot be judged."
    return Refused(Violation(Reason.UPSTREAM_ERROR, UNREADABLE, message))


def load_unambiguous(data: bytes | str) -> Any:
    """JSON in a reply. Raises ValueError if it is none, and refuses it if a client might read it otherwise."""
    try:
        return json_load.load_unambiguous(data)
    except json_load.RepeatedKey:
        raise unreadable("it repeats a JSON key") from None
    except json_load.TooDeep:
        raise unreadable("its JSON is nested too deeply") from None


def arguments_of(value: Any) -> Any:
    """A function's arguments, which most APIs send as JSON in a string. Broken JSON stays text."""
    if not isinstance(value, str):
        return {} if value is None else value
    if not value.strip():
        return {}
    try:
        return load_unambiguous(value)
    except ValueError:
        return value


def obj(value: Any) -> Object:
    return value if type(value) is dict else {}


def folded(value: Any) -> Object:
    """An object as a server in Go reads it: keys in any case, and the last one counts."""
    return {key.casefold(): inner for key, inner in obj(value).items()}


def arr(value: Any) -> list[Any]:
    return value if type(value) is list else []


def text(value: Any) -> str:
    return value if type(value) is str else ""


def objects(value: Any) -> list[Object]:
    """A list of objects in a reply. Some client might find a tool call in any other shape."""
    if value is None:
        return []
    if type(value) is not list or not _ONLY_OBJECTS.issuperset(map(type, value)):
        raise unreadable("a list in it has an unknown shape")
    return value


def member(value: Any) -> Object:
    """An object in a reply, on the same terms."""
    if value is not None and type(value) is not dict:
        raise unreadable("an object in it has an unknown shape")
    return value or {}


def position(value: Any) -> int:
    if type(value) is not int or value < 0:
        raise unreadable("an index in it is not a whole number")
    return value


def tool_name(value: Any) -> str:
    if type(value) is not str or not value:
        raise unreadable("a tool call in it has no name")
    return value


def at(value: Any, path: JsonPath) -> Any:
    """The value at `path`, or None."""
    for step in path:
        if type(value) is dict:
            value = value.get(step)
        elif type(value) is list and type(step) is int and step < len(value):
            value = value[step]
        else:
            return None
    return value


def starts(path: JsonPath, *prefixes: JsonPath) -> bool:
    """Whether `path` is at or below one of the prefixes, in which `*` stands for any list index."""
    for prefix in prefixes:
        if len(path) >= len(prefix):
            for step, want in zip(path, prefix, strict=False):
                if (type(step) is not int) if want == "*" else step != want:
                    break
            else:
                return True
    return False
