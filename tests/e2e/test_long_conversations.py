"""A coding agent's growing history through the real proxy."""

import json
import signal

from bench._conversation import Conversation
from exeat.state import StateDir
from exeat.store import open_store
from tests.support.governing import url
from tests.support.proxying import Reply
from tests.support.recordings import assert_unchanged
from tests.support.redacting import assert_kept_nowhere, stored_captures
from tests.support.stores import store_url

__all__ = ["store_url"]

POLICY = "extends: [preset:anthropic]\nrules: {secret_detection: {action: redact, strategy: pseudonym}}\n"
JSON = {"content-type": "application/json"}


async def converse(proxy, upstream, conversation, turns):
    responses = []
    for turn in turns:
        if upstream:
            upstream.reply = Reply(conversation.replies[turn - 1], 200, JSON)
        responses.append(await proxy.client.post(url("anthropic"), content=conversation.request(turn), headers=JSON))
    assert [each.content for each in responses] == [conversation.replies[turn - 1] for turn in turns]


async def test_every_turn_replays_exports_and_plays_back_whole(proxied, upstream, tmp_path):
    proxy, conversation = await proxied(POLICY), Conversation(0, 12)
    await converse(proxy, upstream, conversation, range(1, 13))
    seen = [request.body for request in upstream.requests]
    assert b"EXEAT_GITHUB_TOKEN" in seen[-1]
    assert [capture.request.body for capture in stored_captures(proxy)] == seen
    await assert_kept_nowhere(proxy, conversation.secrets[5])
    exported = await proxy.command("audit", "export", "--format", "har")
    assert [
        entry["request"]["postData"]["text"].encode() for entry in json.loads(exported.stdout)["log"]["entries"]
    ] == seen
    await proxy.stop()
    await assert_unchanged(proxy.state, POLICY)
    player = await proxied(POLICY, state=StateDir(tmp_path / "other"), playback=proxy.state)
    await converse(player, None, conversation, range(1, 13))
    assert len(upstream.requests) == 12


async def test_a_conversation_goes_on_after_a_kill_and_stores_only_what_it_adds(served, proxied, upstream, store_url):
    conversation, killed = Conversation(1, 24), await served(POLICY, store=store_url)
    await converse(killed, upstream, conversation, range(1, 13))
    await killed.stop(signal.SIGKILL)
    await converse(proxy := await proxied(POLICY, store=store_url), upstream, conversation, range(13, 25))
    assert [capture.request.body for capture in stored_captures(proxy)] == [each.body for each in upstream.requests]
    totals = "SELECT SUM(size) FROM captures UNION ALL SELECT SUM(size) FROM capture_parts"
    with open_store(proxy.state, store_url, create=False) as store:
        assert sum(size for (size,) in store.read(lambda tx: tx.all(totals))) < 1.2 * len(conversation.request(24))
