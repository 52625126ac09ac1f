"""Where agents stand, and what an operator does about it: approvals, hosts, halts and resumes."""

from exeat import __version__
from exeat.audit.record import format_time
from exeat.clock import now
from exeat.console.inputs import ApprovalDecision, GrantedHost, Granting, Halting, Identified, Input, Resuming
from exeat.console.problems import Json, Problem
from exeat.console.site import Site
from exeat.engine import granting
from exeat.engine.approval import reveal as reveal_values
from exeat.errors import SetupError
from exeat.store import Transaction, approvals, budget_status, controls, grants, live_policies

_ACTOR = "console"
_PREVIEW = 4000
_GONE = "this call no longer waits: it was answered, timed out or gave up"


def status(site: Site, _: Input) -> Json:
    moment = now()
    own = site.store.read(lambda tx: {"approvals": len(approvals.pending_ids(tx, moment)), "halts": _halts(tx)})
    return {"version": __version__, "now": format_time(moment), **own}


def agents(site: Site, _: Input) -> Json:
    return site.store.read(
        lambda tx: {
            "agents": [each.to_json() for each in budget_status.status(tx, now())],
            "halts": _halts(tx),
            "policies": [each.to_json() for each in live_policies.running(tx)],
            "grants": _grants(tx),
        }
    )


def granted(site: Site, _: Input) -> Json:
    return {"grants": site.store.read(_grants)}


def grant(site: Site, order: Granting) -> Json:
    try:
        granting.require_effect(order.host, site.store.read(lambda tx: granting.live_networks(tx, order.agent)))
    except SetupError as error:
        raise Problem(400, f"host: {error}", "host") from None
    moment = now()
    new = grants.Grant(order.agent, order.host, _ACTOR, moment, order.duration and moment + order.duration)
    site.store.transact(lambda tx: grants.add(tx, new))
    return new.to_json()


def revoke(site: Site, order: GrantedHost) -> Json:
    if ended := site.store.transact(lambda tx: grants.revoke(tx, order.agent, order.host, _ACTOR, now())):
        return ended.to_json()
    raise Problem(404, "nobody has allowed this host for this agent, or its time is over", "host")


def halt(site: Site, order: Halting) -> Json:
    def work(tx: Transaction) -> Json:
        return {"changed": controls.halt(tx, order.agent, now(), _ACTOR, order.reason), "halts": _halts(tx)}

    return site.store.transact(work)


def resume(site: Site, order: Resuming) -> Json:
    def work(tx: Transaction) -> Json:
        return {"changed": bool(controls.resume(tx, order.agent, now(), _ACTOR)), "halts": _halts(tx)}

    return site.store.transact(work)


def waiting(site: Site, _: Input) -> Json:
    return {"approvals": [_approval(each, _PREVIEW) for each in _pending(site)]}


def one_waiting(site: Site, wanted: Identified) -> Json:
    held = _one(site, wanted.id)
    return _approval(held, len(held.request))


def reveal(site: Site, wanted: Identified) -> Json:
    held = _one(site, wanted.id)
    values = site.store.transact(lambda tx: reveal_values(tx, held, _ACTOR, now()))
    return {"id": held.id, "values": [{"pseudonym": name, "value": value} for name, value in values.items()]}


def decide(site: Site, answer: ApprovalDecision) -> Json:
    is_yes = answer.decision == "approve"
    if answer.lasting and not (is_yes and _one(site, answer.id).lasting):
        raise Problem(400, "lasting: it goes only with `approve`, for a call that offers a lasting answer", "lasting")
    if not site.store.transact(
        lambda tx: approvals.decide(tx, answer.id, is_yes, _ACTOR, now(), is_lasting=answer.lasting)
    ):
        raise Problem(404, _GONE, "id")
    return {"id": answer.id, "decision": answer.decision}


def _one(site: Site, id: str) -> approvals.Approval:
    for each in _pending(site):
        if each.id == id:
            return each
    raise Problem(404, _GONE, "id")


def _pending(site: Site) -> list[approvals.Approval]:
    return site.store.read(lambda tx: approvals.pending(tx, now()))


def _approval(approval: approvals.Approval, shown: int) -> Json:
    return approval.to_json() | {"request": approval.request[:shown], "cut": max(len(approval.request) - shown, 0)}


def _grants(tx: Transaction) -> list[Json]:
    return [each.to_json() for each in grants.in_force(tx, now())]


def _halts(tx: Transaction) -> list[Json]:
    return [each.to_json() for each in controls.halts(tx)]
