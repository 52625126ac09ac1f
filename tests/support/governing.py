"""Short ways to talk to a model through the proxy, and to look at what the store then holds."""

import asyncio
import json
from decimal import Decimal

import httpx2

from exeat.store import approvals, controls, ledger
from tests.support import providers
from tests.support.proxying import events, until

HOSTS = ["*.test", *sorted(set(providers.HOSTS.values()))]


def policy(top=None, **rules):
    """JSON is YAML. `top` holds the keys beside `rules`."""
    return json.dumps({**(top or {}), "rules": {"network": {"allowed_domains": HOSTS}, **rules}})


def http_tool(name, **spec):
    """Declares `https://NAME.test/` as a tool."""
    return {name: {"match": {"host": f"{name.replace('_', '-')}.test"}, **spec}}


def behavior(kind, **params):
    return {"id": "rule", "kind": kind, "params": params}


def url(dialect="chat", **options):
    return f"https://{providers.HOSTS[dialect]}{providers.target(dialect, **options)}"


def says(dialect, text="", calls=(), usage=providers.USAGE, *, stream=False, model=None):
    if stream:
        return events(providers.stream(dialect, text, calls, usage, model), providers.stream_type(dialect))
    return providers.reply(dialect, text, calls, usage, model)


def ask(proxy, dialect="chat", prompt="Hello", *, stream=False, model=None, max_tokens=None, talk=None, **fields):
    """`talk` names the conversation."""
    body = providers.request(dialect, prompt, stream=stream, model=model, max_tokens=max_tokens) | fields
    headers = {"x-exeat-conversation": talk} if talk else {}
    return proxy.client.post(url(dialect, stream=stream, model=model), json=body, headers=headers)


def reason(response):
    return response.headers.get("x-exeat-reason")


def verdict(proxy, response):
    """From the record, since a stream's head has gone before it is refused."""
    violation = proxy.record(response)["violation"]
    return violation and violation["reason"]


def usd(record):
    return Decimal(record["cost"]["usd"])


def standing(proxy):
    engine = proxy.proxy.engine
    (only,) = engine.store.read(lambda tx: ledger.status(tx, engine.now()))
    return only


def recorded(proxy, count=1):
    """Waits for that many records of calls."""

    def enough():
        calls = [record for record in proxy.records() if record["call"]["kind"] != "admin"]
        return len(calls) >= count and calls

    return until(enough)


def waiting_now(proxy):
    engine = proxy.proxy.engine
    return engine.store.read(lambda tx: approvals.pending(tx, engine.now()))


def waiting(proxy, count=1):
    return until(lambda: len(found := waiting_now(proxy)) >= count and found)


def decide(proxy, approval, approve, **how):
    engine = proxy.proxy.engine
    return engine.commit(lambda tx: approvals.decide(tx, approval.id, approve, "operator", engine.now(), **how))


def halt(proxy):
    engine = proxy.proxy.engine
    return engine.commit(lambda tx: controls.halt(tx, None, engine.now(), "operator"))


def sdk_options(proxy, stack):
    """Only what HTTPS_PROXY and SSL_CERT_FILE would tell an SDK."""
    client = httpx2.AsyncClient(proxy=proxy.url, verify=proxy.tls(), timeout=60)
    stack.push_async_callback(client.aclose)
    return {"api_key": "test", "http_client": client}


class Stall:
    """A server's reply that waits for `go`."""

    def __init__(self):
        self.go = asyncio.Event()

    def whole(self, body):
        async def reply(seen):
            await self.go.wait()
            return body

        return reply

    def stream(self, first, rest=()):
        async def chunks():
            for chunk in first:
                yield chunk
            await self.go.wait()
            for chunk in rest:
                yield chunk

        return lambda seen: events(chunks())


class Clock:
    def __init__(self, now):
        self.now = now

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += seconds * 1_000_000
