"""The last gate before an agent publishes an event. Whatever an agent sends is AI-origin, whatever it says itself."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from exeat.checks.event_envelopes import Envelope, UnreadableEnvelope, events_in
from exeat.policy import Events, NameSet, Rules
from exeat.violation import Reason, Violation

KINDS = ("pinned_schemas", "approved_policy_ids", "advisory_types", "forbidden_commands", "unreadable")
"""A violation's rule is `rules.events.KIND`."""

_UNREAD = (Reason.MALFORMED_REQUEST, Reason.UNSUPPORTED_ENCODING, Reason.REQUEST_TOO_LARGE, Reason.UPSTREAM_ERROR)


def check_events(
    rules: Rules, tool_name: str, document: Any, headers: Iterable[tuple[str, str]] = ()
) -> Violation | None:
    """The first fault of the first bad event. `document` is the parsed body or arguments, or None if that is no JSON.

    A tool listed in `tools` may send nothing but events. With no list, every tool's events are checked, and its other
    traffic passes.
    """
    section = rules.events
    if section is None or (section.tools and tool_name not in _names(section.tools)):
        return None
    for number, found in enumerate(events_in(document, headers), 1):
        if not isinstance(found, UnreadableEnvelope):
            fault = _fault(section, found)
        elif section.tools or found.declared:
            fault = "unreadable", f"cannot be checked, as {found.why}; send JSON events, CloudEvents or Kafka records"
        else:
            fault = None
        if fault:
            return Violation(Reason.EVENT_VIOLATION, f"rules.events.{fault[0]}", f"event {number} {fault[1]}")
    return None


def is_mandatory(rules: Rules, violation: Violation) -> bool:
    """Whether it refuses in every mode. A message that cannot be read could hold any event, so that counts too."""
    if not (rules.events and rules.events.mandatory):
        return False
    evades_api = violation.reason is Reason.TOOL_DENIED and violation.rule.endswith(".api")
    return violation.reason is Reason.EVENT_VIOLATION or violation.reason in _UNREAD or evades_api


def _fault(section: Events, event: Envelope) -> tuple[str, str] | None:
    if (pinned := section.pinned_schemas) is not None:
        if not _all_in(event.types, pinned):
            return "pinned_schemas", "has a type with no pinned schema; add it to rules.events.pinned_schemas"
        versions = [str(each) if type(each) in (int, float) else each for each in event.versions]
        for name in dict.fromkeys(event.types):
            if not _all_in(versions, (pinned[name],)):
                return "pinned_schemas", f"needs schema_version {pinned[name]}, as rules.events.pinned_schemas says"
    if section.approved_policy_ids is not None and not _all_in(event.policy_ids, section.approved_policy_ids):
        return "approved_policy_ids", "needs a policy_id that is listed in rules.events.approved_policy_ids"
    if section.advisory_types is not None and not _all_in(event.types, section.advisory_types):
        return "advisory_types", "is not advisory; an agent may publish only the types in rules.events.advisory_types"
    if section.forbidden_commands:
        forbidden = _commands(section.forbidden_commands)
        for name in event.commands + event.types:
            if not isinstance(name, str):
                return "unreadable", "cannot be checked, as its type or command is not text"
            if _plain(name) in forbidden or _plain(name.rpartition(".")[2]) in forbidden:
                return "forbidden_commands", "is a command that rules.events.forbidden_commands keeps from agents"
    return None


def _all_in(values: list[Any], allowed: Iterable[str]) -> bool:
    """A field that is absent is not allowed either."""
    return bool(values) and all(isinstance(value, str) and value in allowed for value in values)


@lru_cache(maxsize=256)
def _names(patterns: tuple[str, ...]) -> NameSet:
    return NameSet(patterns)


@lru_cache(maxsize=256)
def _commands(names: tuple[str, ...]) -> NameSet:
    return NameSet(map(_plain, names))


def _plain(name: str) -> str:
    """So that `execute_payment` is `ExecutePayment`."""
    return "".join(character for character in name if character.isalnum() or character == "*")
