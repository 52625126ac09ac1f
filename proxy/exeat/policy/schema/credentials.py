"""Real keys that the proxy adds, so that the agent never holds them. No message here quotes a value."""

import re
import shlex
from functools import cached_property
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from exeat.policy.globs import NameSet
from exeat.policy.hosts import parse_host_pattern
from exeat.policy.schema.base import LIST, Host, Model, Name, Names, Seconds, Text, checked_by

COMMAND = "command:"

_VARIABLE = r"[A-Za-z_][A-Za-z0-9_]*"


def _matching(pattern: str, message: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(message)
        return text

    return AfterValidator(check)


def _named_host(text: str) -> str:
    pattern = parse_host_pattern(text)
    if "*" in "".join(pattern.labels[:2]) or (pattern.subdomains and len(pattern.labels) < 2):
        raise ValueError("this would send the key to strangers' hosts; name the domain")
    return text


def command_of(source: str) -> list[str]:
    """The program and its arguments, or nothing for another kind of source. Quotes group words, as in a shell."""
    if not source.startswith(COMMAND):
        return []
    try:
        words = shlex.split(source.removeprefix(COMMAND))
    except ValueError:
        raise ValueError("the command has a quote that is not closed, or ends with a backslash") from None
    if not all(word.isprintable() and not word.startswith(("\u2018", "\u201c")) for word in words):
        raise ValueError("the command holds a no-break space, a curly quote or a control character; retype it")
    if not (words and words[0]):
        raise ValueError("write command:PROGRAM ARGUMENTS")
    return words


Source = Annotated[
    Text,
    _matching(
        rf"env:{_VARIABLE}|file:.+|{COMMAND}.+\s*", "write env:NAME, file:PATH or command:PROGRAM, never the key itself"
    ),
    checked_by(command_of),
]


class Basic(Model):
    """HTTP Basic authentication, with the source as the password."""

    username: Annotated[Text, _matching(r"[^:\x00-\x1f]+", "a user name cannot hold a colon or control character")]
    """The user name."""


class AwsSigV4(Model):
    """Signs the request again after redaction."""

    access_key_id: Source
    """Where the access key ID is."""
    secret_access_key: Source
    """Where the secret access key is."""
    session_token: Source | None = None
    """Where the session token is, for temporary credentials."""


class Credential(Model):
    """A key, the hosts that get it, and one form: `header`, `basic`, `query` or `aws_sigv4`."""

    source: Source | None = None
    """env:NAME, file:PATH or command:PROGRAM ARGUMENTS. `aws_sigv4` names its own sources instead."""
    hosts: Annotated[tuple[Annotated[Host, AfterValidator(_named_host)], ...], Field(min_length=1), LIST]
    """The only hosts that get the key."""
    tools: Annotated[Names, Field(min_length=1)] | None = None
    """Globs over the only tools that get it there. The default is every request to those hosts."""
    header: Annotated[Text, _matching(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+", "not a valid header name")] | None = None
    """The header that carries the key."""
    format: Annotated[Text, _matching(r"[ -z|~]*\{\}[ -z|~]*", "write printable ASCII with one {} for the key")] = "{}"
    """The header's value, with {} for the key."""
    basic: Basic | None = None
    """Send the key as a Basic password."""
    query: Name | None = None
    """The query parameter that carries the key."""
    aws_sigv4: AwsSigV4 | None = None
    """Sign requests with AWS Signature Version 4."""
    env: Annotated[Text, _matching(_VARIABLE, "not a valid variable name")] | None = None
    """The variable that `exeat run` fills with a stand-in. The default is the source's own."""
    ttl_seconds: Seconds = 300
    """How long a command's output serves before the command is run again."""
    timeout_seconds: Seconds = 20
    """How long a command may take."""

    @cached_property
    def _tools(self) -> NameSet:
        return NameSet(self.tools or ("*",))

    def is_for(self, tool: str) -> bool:
        return tool in self._tools

    @property
    def sources(self) -> list[str]:
        aws = self.aws_sigv4
        named = (aws.access_key_id, aws.secret_access_key, aws.session_token) if aws else (self.source,)
        return [source for source in named if source]

    @property
    def commands(self) -> list[str]:
        return [source for source in self.sources if source.startswith(COMMAND)]

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if sum(form is not None for form in (self.header, self.basic, self.query, self.aws_sigv4)) != 1:
            raise ValueError("set exactly one of header, basic, query and aws_sigv4")
        if self.header is None and "format" in self.model_fields_set:
            raise ValueError("format goes with header")
        if self.aws_sigv4 and (self.source or self.env):
            raise ValueError("aws_sigv4 names its own sources; remove source and env")
        if not self.aws_sigv4 and not self.source:
            raise ValueError("the key 'source' is required")
        if not self.commands and (timed := sorted({"ttl_seconds", "timeout_seconds"} & self.model_fields_set)):
            raise ValueError(f"{timed[0]} goes with a command: source")
        if self.env is None and self.source and self.source.startswith("env:"):
            self.__dict__["env"] = self.source.removeprefix("env:")
        return self
