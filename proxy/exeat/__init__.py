"""Exeat decides which of an AI agent's calls may leave, and keeps a record that others can verify.

These names are the shim, the plugin API and the trail. Each is imported on first use, so `import exeat` is free.
"""

import importlib

__version__ = "0.2.0"

_BY_MODULE = {
    "exeat.errors": (
        "AuditError BehaviorViolationError ComplianceError ContentViolationError CostLimitError DomainDeniedError "
        "EnforcementViolation EventViolationError ExeatError GuardError PluginLoadError PolicyError "
        "PolicyEvaluationError PolicyLoadError PolicyServerError PolicyValidationError RedactionError "
        "ResourceLimitError SandboxMemoryError SandboxTimeoutError SandboxViolationError SensitivityViolation "
        "SetupError ToolDeniedError"
    ),
    "exeat.shim.portable.api": (
        "EnforcedCall Enforcer ajudge_turn aprobe enforce guard_model guard_producer judge_turn probe stream_enforce "
        "wrap_tools"
    ),
    "exeat.shim.portable.streams": "StreamResult",
    "exeat.shim.portable.turns": "TurnVerdict",
    "exeat.violation": "Reason Violation",
    "exeat.shim.portable.session": "Verdict",
    "exeat.shim.portable.context": "conversation report_cost tenant",
    "exeat.shim.portable.files": "filter_sensitive_paths is_sensitive_file",
    "exeat.shim.portable.confinement": "sandbox_limits",
}
HOMES = {name: module for module, names in _BY_MODULE.items() for name in names.split()}
"""The module that defines each public name. `__init__.pyi` lists the same names for type checkers."""

__all__ = sorted(HOMES)

# Not in HOMES, which is also what the one-file shim holds: that has no engine to run a plugin, and no store to read.
_PACKAGE_ONLY = {
    **dict.fromkeys(("Abort", "AuditBackend", "Entry", "Event", "PendingCall", "Plugin"), "exeat.engine.plugins.api"),
    **dict.fromkeys(("Trail", "Verification"), "exeat.shim.trail"),
}


def __getattr__(name: str) -> object:
    if (home := HOMES.get(name) or _PACKAGE_ONLY.get(name)) is None:
        raise AttributeError(f"module 'exeat' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(home), name)
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_PACKAGE_ONLY})
