"""Joins an engine to its log, metrics, traces and webhooks."""

from exeat.audit.record import Record
from exeat.engine.services import Engine
from exeat.own_requests import Client
from exeat.store.approvals import Approval
from exeat.telemetry.logs import log, log_call
from exeat.telemetry.metrics import Metrics
from exeat.telemetry.options import WebhookEvent, WebhookOptions, WorkerMetrics
from exeat.telemetry.otel import export_records
from exeat.telemetry.store_metrics import StoreMetrics
from exeat.telemetry.webhooks import Webhooks

SURVEY_SECONDS = 1.0


class Telemetry:
    def __init__(
        self,
        engine: Engine,
        client: Client,
        webhooks: WebhookOptions | None,
        otlp: str | None,
        tally: WorkerMetrics | None,
    ) -> None:
        self.metrics = Metrics(engine, tally)
        self._engine, self._survey = engine, StoreMetrics(engine)
        self.metrics.show(self._survey)
        self._webhooks = webhooks and Webhooks(webhooks, client, self.metrics, engine.store.origin)
        self._thresholds = webhooks.thresholds if webhooks and WebhookEvent.BUDGET_THRESHOLD in webhooks.events else ()
        self._stop_exporting = export_records(engine, otlp) if otlp else None
        engine.observers += [self.metrics.observe, log_call]
        engine.approval_observers.append(_log_approval)
        if self._webhooks:
            engine.observers.append(self._violation)
            engine.approval_observers.append(self._approval)
            self._webhooks.start()

    def survey(self) -> None:
        """Blocks. One worker of a node does this."""
        was_up = self._survey.store_up
        self._survey.take()
        if self._survey.store_up:
            if not was_up:
                log.info("the store is back")
            for crossing in self._survey.crossings(self._thresholds):
                self._send(WebhookEvent.BUDGET_THRESHOLD, crossing)
        elif was_up:
            cause = f"the store at {self._engine.store.name} cannot be written, so calls are refused"
            log.error(cause)
            self.audit_error(cause)

    def audit_error(self, cause: str) -> None:
        self.metrics.audit_errors.inc()
        self._send(WebhookEvent.AUDIT_ERROR, {"message": cause})

    def close(self) -> None:
        """Blocks for a few seconds at most."""
        if self._webhooks:
            self._webhooks.close()
        if self._stop_exporting:
            self._stop_exporting()

    def _violation(self, record: Record) -> None:
        if record["policy"]["decision"] in ("blocked", "flagged") and record["violation"]:
            keys = ("id", "agent", "conversation", "outcome", "call", "policy", "violation")
            self._send(WebhookEvent.VIOLATION, {key: record[key] for key in keys})

    def _approval(self, approval: Approval) -> None:
        """The request itself stays behind the admin token."""
        self._send(
            WebhookEvent.APPROVAL_PENDING, {key: each for key, each in approval.to_json().items() if key != "request"}
        )

    def _send(self, event: WebhookEvent, data: Record) -> None:
        if self._webhooks:
            self._webhooks.send(event, self._engine.now(), data)


def _log_approval(approval: Approval) -> None:
    log.info("a call waits for approval", id=approval.id, agent=approval.agent, tool=approval.tool)
