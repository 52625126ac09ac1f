"""What is looked for in bodies, and what happens to it."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema, model_validator

from exeat.policy.schema.base import (
    LIST,
    MAPPING,
    Model,
    Name,
    SearchRegex,
    Seconds,
    Section,
    Share,
    Size,
    Text,
    Texts,
    also,
    one_of,
)
from exeat.policy.validation import suggest
from exeat.scan.categories import DEFAULT_PII, NER, PII, SECRETS, Level, family_of

BUILT_IN_CONTENT_RULES = ("shell_injection", "path_traversal", "sql_injection", "code_execution")
HIDDEN_TEXT = "hidden_text"
"""A built-in content rule that is used only where it is named."""
DEFAULT_NER = ("person_name", "location", "organization")

Strategy = Annotated[Literal["placeholder", "mask", "hash", "remove", "pseudonym"], also(regex="placeholder")]
Action = Annotated[Literal["warn", "redact", "block"], also(log="warn")]
Direction = Literal["request", "response"]
Scope = Literal["text", "tool_arguments", "tool_results"]

_LEVELS = [level.name.lower() for level in Level]


def _level(word: Any) -> Level:
    if isinstance(word, Level):
        return word
    if str(word).lower() not in _LEVELS:
        raise ValueError(f"unknown level; {suggest(str(word), _LEVELS)}")
    return Level[word.upper()]


def _both_ways(value: Any) -> Any:
    return {"request": value, "response": value} if isinstance(value, str) else value


class Actions(Model):
    """An action for each direction. One that is left out takes the section's `action`."""

    request: Action | None = None
    """For what the agent sends."""
    response: Action | None = None
    """For what the agent receives."""


class Pattern(Model):
    """A category of your own."""

    name: Name
    """The category's name, in findings and placeholders."""
    pattern: SearchRegex
    """An RE2 regular expression."""
    level: Annotated[Level, BeforeValidator(_level), WithJsonSchema({"enum": [*_LEVELS]})] = Level.HIGH
    """How serious a finding is."""


class Detection(Section):
    """What the two detecting sections share."""

    categories: tuple[str, ...] = ()
    strategy: Strategy | None = None
    """What replaces a finding. The default is `default_strategy`."""
    action: Action = "redact"
    """What a finding leads to."""
    actions: Annotated[
        Mapping[Name, Annotated[Actions, BeforeValidator(_both_ways, json_schema_input_type=Action | Actions)]], MAPPING
    ] = {}
    """Actions by category: one word, or one for `request` and one for `response`."""
    strategies: Annotated[Mapping[Name, Strategy], MAPPING] = {}
    """Strategies by category."""
    patterns: Annotated[tuple[Pattern, ...], LIST] = ()
    """Categories of your own."""
    exempt_values: Texts = ()
    """Values that are never findings."""
    exempt_patterns: Annotated[tuple[SearchRegex, ...], LIST] = ()
    """RE2 patterns for values that are never findings."""

    def action_for(self, category: str, direction: str) -> Action:
        for name in (category, family_of(category)):
            if (actions := self.actions.get(name)) and (
                action := actions.request if direction == "request" else actions.response
            ):
                return action
        return self.action

    def strategy_for(self, category: str) -> Strategy:
        """`Rules` has already put its `default_strategy` into a section that names none."""
        named = self.strategies.get(category) or self.strategies.get(family_of(category))
        return named or self.strategy or "placeholder"


_PiiCategory = Annotated[Text, one_of((*PII, *NER), "category"), WithJsonSchema({"enum": [*PII, *NER]})]
_SecretCategory = Annotated[Text, one_of(SECRETS, "category"), WithJsonSchema({"enum": [*SECRETS]})]


class PiiRedaction(Detection):
    """Finds personal data in requests and responses."""

    categories: Annotated[tuple[_PiiCategory, ...], LIST] = ()
    """None listed means email, phone, ssn, credit_card and ip_address; NER adds names, places and organisations."""
    backend: Annotated[Literal["regex", "ner"], also()] = "regex"
    """`ner` adds a language model for names, places and organisations."""
    ner_model: Text = "en_core_web_lg"
    """An installed spaCy model's name, or its folder."""
    ner_threshold: Share = 0.8
    """The lowest score that counts as a finding."""
    ner_fallback_to_regex: bool = False
    """Whether to go on with patterns alone when the model is missing."""

    @model_validator(mode="after")
    def _default_categories(self) -> Self:
        if not self.categories:
            self.__dict__["categories"] = DEFAULT_PII + (DEFAULT_NER if self.backend == "ner" else ())
        return self


class SecretDetection(Detection):
    """Finds keys, tokens and passwords in requests and responses."""

    categories: Annotated[tuple[_SecretCategory, ...], LIST, AfterValidator(lambda names: names or SECRETS)] = SECRETS
    """None listed means all of them."""


class InspectionRules(Section):
    """The bounds of inspection."""

    uninspectable: Literal["allow", "block"] = "allow"
    """What happens to a body that cannot be read as text."""
    max_request_bytes: Size = 64 * 1024 * 1024
    """The largest request body that is accepted."""
    pseudonym_ttl_days: Annotated[Seconds, Field(le=36500)] = 30
    """How long an unused pseudonym can still be restored."""
    git_whole_files: bool | None = None
    """Whether git is asked to push changed files whole, with their names. The default is only for an approver."""


class BlockPattern(Model):
    """A content rule. A name without a pattern selects a built-in one."""

    name: Name
    """Shown in refusals. Built in: shell_injection, path_traversal, sql_injection, code_execution, hidden_text."""
    pattern: SearchRegex | None = None
    """An RE2 regular expression."""
    description: str = ""
    """Why the rule exists."""
    action: Action = "block"
    """What a match leads to. For hidden_text the default is `redact`."""
    scope: Annotated[tuple[Scope, ...], LIST] = ()
    """The default is all text for your own rule, results for hidden_text, and arguments and results for the rest."""
    direction: Literal["request", "response", "both"] = "both"
    """Which way it applies."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.pattern is None and self.name == HIDDEN_TEXT:
            action = self.action if "action" in self.model_fields_set else "redact"
            self.__dict__.update(action=action, scope=self.scope or ("tool_results",))
        elif self.pattern is None and self.name not in BUILT_IN_CONTENT_RULES:
            hint = suggest(self.name, (*BUILT_IN_CONTENT_RULES, HIDDEN_TEXT))
            raise ValueError(f"{self.name!r} has no `pattern` and is not a built-in rule; {hint}")
        if not self.scope:
            self.__dict__["scope"] = ("text",) * bool(self.pattern) + ("tool_arguments", "tool_results")
        return self


class ContentRules(Section):
    """Refuses text that matches a pattern."""

    block_patterns: Annotated[tuple[BlockPattern, ...], LIST] = ()
    """None listed means the built-in rules, apart from hidden_text."""

    @model_validator(mode="after")
    def _default_patterns(self) -> Self:
        if not self.block_patterns:
            self.__dict__["block_patterns"] = tuple(BlockPattern(name=name) for name in BUILT_IN_CONTENT_RULES)
        return self


class PostCall(Section):
    """Limits on what comes back."""

    max_output_size_bytes: Size | None = None
    """The largest response or result."""
    redact_output: bool = True
    """Whether `pii_redaction` and `secret_detection` also apply to responses."""
