"""Content rules: the built-in ones, users' own, and where each applies.

Patterns are RE2 and run in the scanner, so they see through the same disguises and work across stream events.
"""

from dataclasses import dataclass

from exeat.policy import Rules
from exeat.violation import Reason, Violation

_SHELL = r"(?:sudo\s+(?:-\w+\s+)*)?(?:/(?:usr/)?bin/)?(?:ba|da|z|k)?sh"
_END = r"""(?:[ \t]*(?:$|[\r;&#)"'`]))"""
_ACCOUNTS = r"/etc/(?:passwd|shadow|sudoers)\b"
_UP = r"\.\.[/\\]+"
_GAP = r"(?:\s|/\*\*/)+"

# Each aims at the shape of an attack, and lets the same tools' everyday use through. Anchors are per line.
BUILT_IN = {
    "shell_injection": (
        rf"(?m:(?:^|[^|])\|[ \t]*{_SHELL}(?:[ \t]+-|{_END}))",
        rf"(?m:\brm[ \t]+(?:-[\w-]+[ \t]+)+(?:/|~/?|\$HOME/?)\*?(?:[ \t]|{_END}))",
        r";[ \t]*rm[ \t]+-[a-zA-Z]*[rR]",
        r";[ \t]*(?:curl|wget|nc|ncat)[ \t]+(?:-\S+[ \t]+)*[\w-]+(?:\.\w|://)",
        rf"(?:[;|`]|&&|\$\()[ \t]*cat[ \t]+{_ACCOUNTS}",
        r"(?:\$\(|<\()[ \t]*(?:curl|wget|nc|ncat|rm)[ \t]",
        r"\$\((?:whoami|id)\)|`whoami`|(?:;|&&)[ \t]*whoami\b",
        r"/dev/(?:tcp|udp)/[\w.-]+/\d",
        r"\b(?:nc|ncat|netcat)[ \t]+(?:\S+[ \t]+){0,4}-[a-z]*e[ \t]+\S*(?:sh|cmd)\b",
    ),
    "path_traversal": (
        rf"(?m:^/?(?:{_UP}){{2,}})",
        rf"\w[/\\](?:{_UP}){{2,}}",
        rf"(?i:(?:{_UP})+(?:etc|proc|root|windows|winnt|\.ssh|\.aws)[/\\])",
        r"\.{4}//",
        _ACCOUNTS,
    ),
    "sql_injection": (
        r"""(?i:['"]\)*\s*or\s+['"]?\d+['"]?\s*=\s*['"]?\d)""",
        r"(?i:'\)*\s*or\s+'\w*'\s*=\s*')",
        rf"(?i:\bor{_GAP}1\s*=\s*1\b)",
        rf"(?im:(?:(?:^|\w=)(?:[\w@.%-]*['\"]|-?\d+)\)*(?:{_GAP})?|^)union{_GAP}(?:all{_GAP})?select\b)",
        rf"(?i:union{_GAP}(?:all{_GAP})?select{_GAP}(?:null\s*,\s*null|@@version|(?:\w+\s*,\s*)?password\b))",
        rf"(?i:;[ \t]*(?:drop{_GAP}(?:table|database)|truncate{_GAP}table)\b)",
        rf"(?i:'\)*\s*;[ \t]*(?:delete{_GAP}from|insert{_GAP}into|update{_GAP}\w+{_GAP}set|shutdown)\b)",
        rf"(?i:\bxp_cmdshell\b|\bwaitfor{_GAP}delay\s*'|\b(?:and|or){_GAP}(?:pg_)?sleep\(\d)",
        r"(?m:^\w+'[ \t]*--[ \t]*$)",
    ),
    "code_execution": (
        r"(?:^|[^\w.])(?:eval|exec)\(\s*[^\s)]",
        r"\b__import__\s*\(",
        r"\bos\.(?:system|popen|exec[lv]p?e?)\s*\(",
        r"\bsubprocess\.\w+\([^\n]*\bshell\s*=\s*True",
        r"\b(?:pickle|marshal)\.loads\s*\(",
        r"\.__subclasses__\(\)\s*\[|\.__globals__\s*\[",
        r"\bnew\s+Function\s*\(|\bchild_process['\"]?\)?\.exec(?:Sync)?\s*\(",
        r"\bRuntime\.getRuntime\(\)\.exec\s*\(",
    ),
}


@dataclass(frozen=True, slots=True)
class ContentRule:
    name: str
    pattern: str | None
    """None for `hidden_text`, whose characters a pattern would see through. It has a scanner of its own."""
    action: str
    scopes: frozenset[str]
    key: str
    """Its dotted place in the policy."""
    description: str
    is_built_in: bool

    @property
    def leaves_nothing(self) -> bool:
        """Searches see through hidden text, but the checks on arguments do not, and have run before it is removed."""
        return self.pattern is None and "tool_arguments" not in self.scopes

    def violation(self, place: str) -> Violation:
        why = f" ({self.description})" if self.description else ""
        message = f"{place} matches the content rule {self.name}{why}; change or narrow {self.key} to allow it"
        return Violation(Reason.CONTENT_VIOLATION, self.key, message, advisory=self.action == "warn")


def content_rules(rules: Rules, direction: str) -> tuple[ContentRule, ...]:
    """The rules for one direction. A name without a pattern selects a built-in."""
    section = rules.content_rules
    if section is None:
        return ()
    return tuple(
        ContentRule(
            rule.name,
            rule.pattern or "|".join(BUILT_IN.get(rule.name, ())) or None,
            rule.action,
            frozenset(rule.scope),
            f"rules.content_rules.block_patterns.{index}",
            rule.description,
            is_built_in=rule.pattern is None,
        )
        for index, rule in enumerate(section.block_patterns)
        if rule.direction in (direction, "both")
    )
