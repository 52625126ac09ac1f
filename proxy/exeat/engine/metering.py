"""The money of one request to a model: what it reserves before it is sent, and what it is charged afterwards."""

from dataclasses import replace
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any

from exeat.apis import Endpoint, estimates
from exeat.apis.dialect import Prepared, terms
from exeat.apis.json_values import at
from exeat.apis.pricing import Price, PriceTable, ceiling_for, estimate_usage
from exeat.apis.surcharges import DISCOUNTS
from exeat.audit.record import CostInfo
from exeat.engine.call import HEAVY_BYTES, Call
from exeat.engine.costs import cost_info
from exeat.engine.door import Claim, Result
from exeat.http_messages import Headers, HttpRequest
from exeat.policy import Policy, Tool
from exeat.policy import Price as StatedPrice
from exeat.policy.destination import LOCALHOST
from exeat.store import Transaction, payments
from exeat.store.ledger import Amount
from exeat.store.payments import Paid
from exeat.turn import ModelReply, ModelRequest, Usage
from exeat.violation import Reason, Violation

_HEADERS = {
    "x-amzn-bedrock-service-tier": "service_tier",
    "x-amzn-bedrock-performanceconfig-latency": "latency",
    "x-vertex-ai-llm-shared-request-type": "service_tier",
    "x-ms-served-model": "model",
}
"""Those that bear on the price, in a request or a response."""
_TERM_KEYS = frozenset({"service_tier", "serviceTier", "speed", "inference_geo", "performanceConfig"})
_NEXT_TO_NOTHING = Decimal("0.000001")


@lru_cache(64)
def _prices(policy: Policy, fallback: StatedPrice | None, is_local: bool) -> PriceTable:
    free = StatedPrice(input=Decimal(0), output=Decimal(0))
    return PriceTable(policy.prices, fallback, (fallback or free) if is_local else None)


def prices_for(call: Call, host: str | None) -> PriceTable:
    """Any other server on loopback may be a gateway to a paid one."""
    is_local = call.tool.api == "ollama" and host in LOCALHOST
    return _prices(call.policy, call.tool.rules.resource_limits.fallback_price, is_local)


class Meter:
    def __init__(self, call: Call, endpoint: Endpoint, host: str) -> None:
        self._call, self._endpoint, self._host = call, endpoint, host
        self._prices = prices_for(call, host)
        self._metered = False
        self._asked: dict[str, str] = {}
        """The request's terms that may raise the price."""
        self._heard: dict[str, str] = {}
        self._lifetime: str | None = None
        self._ceiling: Price | None = None
        """Stands in for the price until the reply names a model that has one."""
        self._stored: tuple[str, Paid] | None = None
        """The reply that this call fetches, and what had been paid for it."""

    async def see_request(self, request: HttpRequest) -> None:
        if priced := _priced(request.headers):
            self._asked = terms(**priced | {"model": None})
        if self._endpoint.stored_id:
            call, reply_id = self._call, self._endpoint.stored_id(request.target.partition("?")[0])
            paid = await call.engine.read(
                partial(payments.paid, agent=call.agent, reply_id=reply_id, now=call.timestamp)
            )
            self._stored = reply_id, paid

    def see_response(self, headers: Headers) -> None:
        self._heard = _priced(headers)

    def reserve_flat(self, kind: str) -> Claim:
        """For a call whose tokens are not counted."""
        call, tool = self._call, self._call.tool
        if kind == "unmetered":
            call.trace.enforce("price", _check_unmetered(tool))
            if not tool.cost_usd:
                call.trace.note("the provider charges for this call in a way that is not metered")
        return Claim(Amount(tool.cost_usd))

    def prepare(self, body: bytes, request: ModelRequest, *, fixed: bool) -> Prepared:
        """The request with what metering needs written into it, unless it is `fixed`."""
        limit = self._call.tool.rules.resource_limits.default_max_output_tokens
        prepared = self._endpoint.prepare(body, request, max_output_tokens=limit)
        if not fixed:
            return prepared
        if prepared.request.max_output_tokens != request.max_output_tokens:
            rule = "rules.resource_limits.default_max_output_tokens"
            message = "the request sets no output limit, and its signature forbids adding one; set one in the request"
            self._call.trace.enforce("price", Violation(Reason.COST_LIMIT, rule, message))
        return Prepared(body, request)

    def reserve(self, request: ModelRequest, document: Any, size: int) -> Claim:
        call, tool, price = self._call, self._call.tool, self._prices.lookup(request.model, self._host)
        self._metered = True
        if price is None and (unpriced := _check_unpriced(tool, request.model)):
            price = self._ceiling = ceiling_for(request.model, self._host)
            call.trace.enforce("price", None if price else unpriced)
        if asked := self._asked | _terms_in(request):
            self._asked = {name: value for name, value in asked.items() if value and value not in DISCOUNTS}
        most = estimates.input_bound(request, document, size)
        bound, self._lifetime = estimate_usage(request, most, price, self._asked), most.cache_lifetime
        reserve = self._amount(bound, price)
        if price and not (reserve.usd or price.stated) and ceiling_for(request.model, self._host):
            # A free model's name can bring a paid fallback or plugin, so a budget that is spent must stop it too.
            reserve = replace(reserve, usd=_NEXT_TO_NOTHING)
        estimate = CostInfo(reserve.usd, request.model, bound.input_tokens, bound.output_tokens, estimated=True)
        known: list[Amount] = []

        def least() -> Amount:
            if not known:
                known.append(self._least(request, document, price, reserve))
            return known[0]

        if size > HEAVY_BYTES and is_capped(tool):
            least()  # Here it is off the event loop, and outside the transaction.
        return Claim(reserve, least, estimate=estimate)

    def _amount(self, usage: Usage, price: Price | None) -> Amount:
        call = self._call
        return Amount(call.tool.cost_usd + (price.cost(usage, call.timestamp) if price else 0), usage.total_tokens)

    def _least(self, request: ModelRequest, document: Any, price: Price | None, bound: Amount) -> Amount:
        """The bound is several times what a prompt costs, so it alone would refuse calls that fit easily."""
        is_strict = self._call.tool.rules.resource_limits.default_max_output_tokens is not None
        if self._ceiling and not is_strict:
            price = None  # So would the dearest model's rates.
        if request.max_output_tokens is None:
            return self._amount(Usage(estimates.likely_input(request), terms=self._asked), price)
        if is_strict or document is None:
            return bound
        return self._amount(
            estimate_usage(request, estimates.input_guess(request, document), price, self._asked), price
        )

    def charge(self, request: ModelRequest, reply: ModelReply, *, sent: bool, streamed: bool) -> Result:
        """The call's final cost, in place of its reservation."""
        flat, usage = self._call.tool.cost_usd if sent else Decimal(0), reply.usage
        if sent and self._stored and usage and _may_be_owed(self._stored[1], usage, streamed=streamed):
            return self._charge_rest(*self._stored, reply, usage)
        in_background = sent and request.params.get("background")
        if not (sent and self._metered):
            # A tool's own price is the whole price of a call that cannot be metered.
            paid = Paid(model=request.model, in_full=bool(flat))
            return self._noting(reply.id if in_background else None, CostInfo(flat, request.model), paid)
        usage = usage or Usage(estimates.likely_input(request), estimated=True)
        delivered, is_final = usage.output_tokens, not usage.estimated
        if in_background and not is_final:
            # It runs on at the provider, whether or not anybody fetches the rest.
            usage = replace(
                usage, output_tokens=max(delivered, request.max_output_tokens or estimates.DEFAULT_OUTPUT_TOKENS)
            )
        cost = self._cost(request.model, reply.model, usage)
        if not in_background:
            return Result(replace(cost, usd=cost.usd + flat) if flat else cost)
        paid = Paid(cost.usd, cost.input_tokens, cost.output_tokens, delivered, request.model, is_final)
        return self._noting(reply.id, replace(cost, usd=cost.usd + flat), paid)

    def _charge_rest(self, reply_id: str, paid: Paid, reply: ModelReply, usage: Usage) -> Result:
        """For a background reply that is fetched: what it has cost beyond what earlier calls were charged."""
        tool, delivered, is_final = self._call.tool, usage.output_tokens, not usage.estimated
        if paid.in_full:
            return Result(CostInfo(tool.cost_usd))
        if not is_final:
            usage = replace(usage, input_tokens=paid.input_tokens, output_tokens=paid.delivered + delivered)
        if _check_unpriced(tool, None):
            self._ceiling = ceiling_for(paid.model, self._host)
        whole = self._cost(paid.model, reply.model, usage)
        rest = Paid(
            max(whole.usd - paid.usd, Decimal(0)),
            max(whole.input_tokens - paid.input_tokens, 0),
            max(whole.output_tokens - paid.output_tokens, 0),
            delivered,
            in_full=is_final,
        )
        cost = replace(
            whole, usd=tool.cost_usd + rest.usd, input_tokens=rest.input_tokens, output_tokens=rest.output_tokens
        )
        if paid.usd and whole.basis and "stated_usd" in whole.basis:
            cost = replace(cost, basis=whole.basis | {"stated_usd": format(rest.usd, "f")})
        return self._noting(reply_id, cost, rest)

    def _noting(self, reply_id: str | None, cost: CostInfo, paid: Paid) -> Result:
        if reply_id is None:
            return Result(cost)
        call = self._call

        def note(tx: Transaction) -> None:
            payments.add(tx, call.agent, reply_id, paid, call.timestamp)

        return Result(cost, behavior=note)

    def _cost(self, asked: str | None, served: str | None, usage: Usage) -> CostInfo:
        """Without the tool's own price."""
        call, served = self._call, self._heard.get("model") or served
        usage, assumed = self._completed(usage)
        bill = self._prices.bill(asked, self._host, served, usage, call.timestamp, self._ceiling)
        if bill is None:
            call.trace.note("the model has no known price, so its tokens are counted and not charged")
        elif bill.guessed:
            parts = ", ".join(dict.fromkeys(bill.guessed))
            call.trace.note(f"the cost is an estimate, since no price is known for: {parts}; see `prices`")
        cost = cost_info(bill.usd if bill else Decimal(0), asked, served, usage, self._is_clean)
        return replace(cost, estimated=True) if bill and (bill.guessed or assumed) else cost

    def _completed(self, usage: Usage) -> tuple[Usage, bool]:
        """With the terms that stand in headers. True if some that were asked for had to be taken as granted."""
        if not (self._asked or self._heard or self._lifetime) or not usage.total_tokens:
            return usage, False
        said = {**terms(**self._heard), **usage.terms}
        said.pop("model", None)
        unit, extra = f"cache_write_{self._lifetime}_tokens", usage.extra
        if is_unsplit := bool(self._lifetime and usage.cache_write_tokens and unit not in extra):
            extra = {**extra, unit: usage.cache_write_tokens}
        is_assumed = not usage.stated_usd and (is_unsplit or not self._asked.keys() <= said.keys())
        return replace(usage, extra=extra, terms=self._asked | said), is_assumed

    def _is_clean(self, name: str) -> bool:
        """The request and the reply have been scanned, so with no finding there is none in a name."""
        return not self._call.inspection.findings().findings or self._call.masked(name) == name


def _may_be_owed(paid: Paid, usage: Usage, *, streamed: bool) -> bool:
    """Whether a fetched reply ran in the background and has something to show. No other can be streamed again."""
    if usage.estimated or not usage.total_tokens:
        return streamed
    return usage.is_deferred or paid != Paid()


def _priced(headers: Headers) -> dict[str, str]:
    return {term: value for name, value in headers if (term := _HEADERS.get(name.lower()))}


def _terms_in(request: ModelRequest) -> dict[str, str]:
    params = request.params
    if _TERM_KEYS.isdisjoint(params):
        return {}
    tier = params.get("service_tier") or params.get("serviceTier")
    return terms(
        service_tier=at(tier, ("type",)) or tier,
        speed=params.get("speed"),
        inference_geo=params.get("inference_geo"),
        latency=at(params.get("performanceConfig"), ("latency",)),
    )


def is_capped(tool: Tool) -> bool:
    return bool(tool.budgets) or any(rate.unit == "tokens" for rate in tool.rates)


def _check_unmetered(tool: Tool) -> Violation | None:
    if not tool.budgets or tool.cost_usd:
        return None
    message = "this endpoint is paid for in a way that cannot be metered; declare a tool for it with a `cost_usd`"
    return Violation(Reason.COST_LIMIT, tool.budgets[0].rule, message)


def _check_unpriced(tool: Tool, model: str | None) -> Violation | None:
    if tool.cost_usd or not any(budget.unit == "usd" for budget in tool.budgets):
        return None
    shown = f"the model {model}" if model and len(model) < 200 else "the request's model"
    message = f"{shown} has no known price; add it under `prices`, or set rules.resource_limits.fallback_price"
    return Violation(Reason.COST_LIMIT, "prices", message)
