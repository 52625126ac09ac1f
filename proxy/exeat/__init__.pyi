# What `__init__.py` imports on first use. Imports there would tie every package that reads `__version__` to the shim.
from exeat.audit.record import Entry as Entry
from exeat.engine.plugins.api import Abort as Abort
from exeat.engine.plugins.api import AuditBackend as AuditBackend
from exeat.engine.plugins.api import Event as Event
from exeat.engine.plugins.api import PendingCall as PendingCall
from exeat.engine.plugins.api import Plugin as Plugin
from exeat.errors import (
    AuditError,
    BehaviorViolationError,
    ComplianceError,
    ContentViolationError,
    CostLimitError,
    DomainDeniedError,
    EnforcementViolation,
    EventViolationError,
    ExeatError,
    GuardError,
    PluginLoadError,
    PolicyError,
    PolicyEvaluationError,
    PolicyLoadError,
    PolicyServerError,
    PolicyValidationError,
    RedactionError,
    ResourceLimitError,
    SandboxMemoryError,
    SandboxTimeoutError,
    SandboxViolationError,
    SensitivityViolation,
    SetupError,
    ToolDeniedError,
)
from exeat.shim.portable.api import (
    EnforcedCall,
    Enforcer,
    ajudge_turn,
    aprobe,
    enforce,
    guard_model,
    guard_producer,
    judge_turn,
    probe,
    stream_enforce,
    wrap_tools,
)
from exeat.shim.portable.confinement import sandbox_limits
from exeat.shim.portable.context import conversation, report_cost, tenant
from exeat.shim.portable.files import filter_sensitive_paths, is_sensitive_file
from exeat.shim.portable.session import Verdict
from exeat.shim.portable.streams import StreamResult
from exeat.shim.portable.turns import TurnVerdict
from exeat.shim.trail import Trail as Trail
from exeat.shim.trail import Verification as Verification
from exeat.violation import Reason, Violation

__all__ = [
    "AuditError",
    "BehaviorViolationError",
    "ComplianceError",
    "ContentViolationError",
    "CostLimitError",
    "DomainDeniedError",
    "EnforcedCall",
    "EnforcementViolation",
    "Enforcer",
    "EventViolationError",
    "ExeatError",
    "GuardError",
    "PluginLoadError",
    "PolicyError",
    "PolicyEvaluationError",
    "PolicyLoadError",
    "PolicyServerError",
    "PolicyValidationError",
    "Reason",
    "RedactionError",
    "ResourceLimitError",
    "SandboxMemoryError",
    "SandboxTimeoutError",
    "SandboxViolationError",
    "SensitivityViolation",
    "SetupError",
    "StreamResult",
    "ToolDeniedError",
    "TurnVerdict",
    "Verdict",
    "Violation",
    "ajudge_turn",
    "aprobe",
    "conversation",
    "enforce",
    "filter_sensitive_paths",
    "guard_model",
    "guard_producer",
    "is_sensitive_file",
    "judge_turn",
    "probe",
    "report_cost",
    "sandbox_limits",
    "stream_enforce",
    "tenant",
    "wrap_tools",
]
__version__: str
HOMES: dict[str, str]
