"""`api: git`, with real git on both sides."""

import asyncio
import gzip
import random
import shutil
import subprocess

import pytest

from exeat.audit.capture import open_capture
from exeat.policy import load_policy
from exeat.policy.gaps import left_open
from exeat.replay.redecide import replay
from exeat.store import approvals, captures, open_store
from tests.support import packs
from tests.support.fake_secrets import fake
from tests.support.git_hosting import URL, Hosting
from tests.support.proxying import until, write_policy

pytestmark = pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")

KEY = fake("github_token")
BRANCH = "HEAD:refs/heads/agent/work"
ON_REFS = "arguments: [{path: refs.*.name, op: matches, value: '^refs/(heads|tags)/agent/'}]"
LINES = [f"setting_{number} = {number * 7919}\n" for number in range(400)]
MANY_FILES = {f"src/module_{number}.py": f"value = {number}\n" for number in range(12)} | {
    f"note_{number}.md": f"Note {number}\n" for number in range(12)
}


def policy(tool=ON_REFS, rules="", top=""):
    return f"""
name: git
{top}
tools:
  push: {{match: {{host: git.test, path: /acme/shop.git/**}}, api: git, {tool}}}
rules: {{network: {{allowed_domains: [git.test]}}, pii_redaction: {{}}, secret_detection: {{}}, {rules}}}
"""


@pytest.fixture
def hosting(tmp_path, upstream):
    return Hosting(tmp_path, upstream)


def long_file(added="", at=200):
    return "".join([*LINES[:at], added, *LINES[at:]])


async def refused(hosting, proxy, *arguments):
    """What git prints. The server must have got nothing."""
    before = len(hosting.pushes)
    result = await hosting.through(proxy, *(arguments or ("push", "origin", BRANCH)))
    assert (result.returncode != 0, len(hosting.pushes)) == (True, before), result.stderr
    assert "Exeat refused this call" in result.stderr, result.stderr
    assert KEY not in result.stderr
    return result.stderr


async def passes(hosting, proxy, *arguments, **options):
    result = await hosting.through(proxy, *(arguments or ("push", "origin", BRANCH)), **options)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(("object_format", "version"), [("sha1", 0), ("sha1", 2), ("sha256", 2)])
async def test_refs_are_judged_and_a_key_is_named(proxied, upstream, tmp_path, object_format, version):
    hosting, proxy = Hosting(tmp_path, upstream, object_format), await proxied(policy())
    hosting.git("config", "--global", "protocol.version", version)
    first = hosting.commit({"app.py": "print('mail ada@shop.example.net')\n", "logo.png": b"\x89PNG\r\n\0\1"})
    await passes(hosting, proxy)
    await passes(hosting, proxy, "clone", "-b", "agent/work", URL, "copy", cwd=tmp_path)
    assert (tmp_path / "copy" / "app.py").read_text() == (hosting.work / "app.py").read_text()

    said = await refused(hosting, proxy, "push", "--atomic", "origin", "HEAD:refs/heads/agent/b", "main")
    assert "[remote rejected] main -> main (refused by Exeat: tool_denied)" in said
    assert "[remote rejected] HEAD -> agent/b" in said and "tools.push.arguments.0" in said

    leak = hosting.commit({"deploy/ci.py": long_file(f"token = '{KEY}'\n", 2)})
    hosting.commit({"deploy/ci.py": long_file(f"token = '{KEY}'\n", 2) + "later = 1\n"})
    hosting.commit({"deploy/ci.py": long_file()}, "Take the key out again")
    said = await refused(hosting, proxy)
    assert f"github_token in deploy/ci.py:3, commit {leak[:10]}" in said
    assert "rules.secret_detection.exempt_values" in said
    assert hosting.refs() == {"refs/heads/agent/work": first}


async def test_a_key_is_found_wherever_a_push_can_hold_one(proxied, hosting):
    proxy, start = await proxied(policy()), hosting.commit({"README": "Shop\n"})
    for files, message, expected in [
        ({}, f"Deploy\n\nWith {KEY}", "the message of commit {commit}"),
        ({"cache.db": b"\0\1\2" + KEY.encode() + b"\0"}, "Add", "cache.db, commit {commit}"),
        ({"log.gz": gzip.compress(long_file(KEY + "\n").encode())}, "Add", "log.gz, commit {commit}"),
        ({"run.ps1": f"\n$t = '{KEY}'".encode("utf-16")}, "Add", "run.ps1:2, commit {commit}"),
        ({f"{KEY}.txt": "x"}, "Add", "the name of a file, commit {commit}"),
    ]:
        commit = hosting.commit(files, message)[:10]
        assert f"github_token in {expected.format(commit=commit)}" in await refused(hosting, proxy)
        hosting.git("reset", "--hard", start)
    hosting.git("tag", "-a", "agent/v1", "-m", f"Signed off with {KEY}")
    assert "github_token in the message of tag" in await refused(hosting, proxy, "push", "origin", "agent/v1")
    assert "push option" in await refused(hosting, proxy, "push", "-o", f"ci.variable={KEY}", "origin", BRANCH)
    assert KEY not in str(proxy.records())


async def test_a_thin_pack_is_searched_for_what_it_adds(proxied, hosting):
    proxy, old = await proxied(policy()), fake("aws_access_key")
    start = hosting.commit(MANY_FILES | {"src/big.py": long_file(), "src/old.py": long_file(f"k = '{old}'\n")})
    hosting.seed("agent/work")

    hosting.commit({"src/big.py": long_file(f"token = '{KEY}'\n")})
    said = await refused(hosting, proxy)
    clue = said.partition("(`git ")[2].partition("`")[0]
    assert "a change to the file that was" in said and "src/big.py" in hosting.git(*clue.split())

    hosting.git("reset", "--hard", start)
    commit = hosting.commit({"src/new.env": f"A=1\nTOKEN={KEY}\n"})
    assert f"new.env:2, commit {commit[:10]}" in await refused(hosting, proxy)

    # A key that the server has is not sent again when its file is moved, or changed elsewhere.
    hosting.git("reset", "--hard", start)
    hosting.commit({"src/old.py": long_file(f"k = '{old}'\n") + "more = 1\n"})
    await passes(hosting, proxy)
    hosting.git("mv", "src/old.py", "moved.py")
    moved = hosting.commit({})
    await passes(hosting, proxy)
    assert hosting.refs() == {"refs/heads/agent/work": moved}


async def test_whole_files_show_a_key_that_replaces_a_placeholder(proxied, hosting):
    """The preset has a tool of its own for the list of refs."""
    text = policy(rules="inspection: {git_whole_files: true}", top="extends: [preset:github]")
    text = text.replace("/acme/shop.git/**", "/acme/*/git-receive-pack")
    proxy = await proxied(text.replace("git.test", "github.com"))
    hosting.git("remote", "set-url", "origin", URL.replace("git.test", "github.com"))
    hosting.commit(MANY_FILES | {"src/big.py": long_file("token = 'ghp_...'\n")})
    hosting.seed("agent/work")
    commit = hosting.commit({"src/big.py": long_file(f"token = '{KEY}'\n")})
    assert f"github_token in src/big.py:201, commit {commit[:10]}" in await refused(hosting, proxy)


@pytest.mark.parametrize(
    "hidden", [("side-band-64k",), ("report-status-v2", "ofs-delta"), ("report-status", "report-status-v2")]
)
async def test_git_prints_the_reason_whatever_the_server_offers(proxied, hosting, hidden):
    proxy, hosting.hidden = await proxied(policy()), hidden
    leak = hosting.commit({"a.py": long_file(f"token = '{KEY}'\n")})
    hosting.commit({"a.py": long_file() + "later = 1\n" * 20})
    assert f"a.py:201, commit {leak[:10]}" in await refused(hosting, proxy)


async def test_deletes_options_and_shallow_clones(proxied, hosting, tmp_path):
    conditions = "[{path: refs.*.deleted, op: ==, value: false}, {path: options.*, op: ==, value: ci.skip}]"
    proxy = await proxied(policy(f"arguments: {conditions}"))
    hosting.commit({"a": "1"})
    hosting.commit({"a": "2"})
    hosting.seed()
    hosting.seed("old")
    assert "refs.*.deleted" in await refused(hosting, proxy, "push", "origin", ":old")
    assert "options.*" in await refused(hosting, proxy, "push", "-o", "merge_request.merge", "origin", BRANCH)

    await passes(hosting, proxy, "clone", "--depth=1", URL, "shallow", cwd=tmp_path)
    hosting.work = tmp_path / "shallow"
    commit = hosting.commit({"a": "3"})
    await passes(hosting, proxy, "push", "-o", "ci.skip", "origin", "main")
    assert b"shallow " in hosting.pushes[-1] and hosting.refs()["refs/heads/main"] == commit


@pytest.mark.skipif(not shutil.which("ssh-keygen"), reason="ssh-keygen is not installed")
async def test_a_signed_push_of_signed_commits(proxied, hosting, tmp_path):
    proxy = await proxied(policy())
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", tmp_path / "signer"], check=True)
    for name, value in {"gpg.format": "ssh", "user.signingKey": tmp_path / "signer", "commit.gpgSign": True}.items():
        hosting.git("config", name, value)
    commit = hosting.commit({"a": "1"})
    assert "[remote rejected] main" in await refused(hosting, proxy, "push", "--signed", "origin", "main")
    await passes(hosting, proxy, "push", "--signed", "-o", "ci.skip", "origin", BRANCH)
    assert b"push-cert-end" in hosting.pushes[-1] and hosting.refs() == {"refs/heads/agent/work": commit}


async def test_only_the_push_itself_waits_for_approval(proxied, hosting, upstream, tmp_path):
    proxy = await proxied(policy(f"{ON_REFS}, approval: required"))
    old = hosting.commit(MANY_FILES | {"src/big.py": long_file()})
    hosting.seed("agent/work")
    await passes(hosting, proxy, "clone", URL, "copy", cwd=tmp_path)
    first = hosting.commit({"src/big.py": long_file("more = 1\n")}, "Tune for ada@shop.example.net\x1b[2J")
    new = hosting.commit({"assets/noise.bin": random.Random(1).randbytes(1_200_000)}, "Add noise")

    pushing = asyncio.create_task(passes(hosting, proxy))
    with open_store(proxy.state, create=False) as store:
        (asked,) = await until(lambda: store.read(lambda tx: approvals.pending(tx, proxy.proxy.engine.now())))
        assert (hosting.pushes, upstream.requests[-1].body) == ([], b"0000")
        store.transact(lambda tx: approvals.decide(tx, asked.id, True, "ada", proxy.proxy.engine.now()))
    await pushing
    assert asked.request.splitlines() == [
        f"POST {URL}/git-receive-pack",
        "",
        f"update refs/heads/agent/work from {old[:10]} to {new[:10]}",
        "",
        "New commits (2):",
        f"  {new[:10]} Add noise",
        f"  {first[:10]} Tune for <EMAIL>\\x1b[2J",
        "",
        "New and changed files (2):",
        "  assets/noise.bin",
        "  src/big.py",
    ]
    assert hosting.refs() == {"refs/heads/agent/work": new}
    assert await replayed(proxy, tmp_path, policy(f"{ON_REFS}, approval: required")) == ([], 0)


async def test_a_push_of_50_megabytes(proxied, hosting):
    proxy, draw = await proxied(policy()), random.Random(2)
    hosting.git("config", "core.compression", 0)
    hosting.git("config", "pack.window", 0)
    start = hosting.commit({f"data/{number}.bin": draw.randbytes(10_000_000) for number in range(5)})
    leak = hosting.commit({"zz.env": f"TOKEN={KEY}\n"})
    assert f"zz.env:1, commit {leak[:10]}" in await refused(hosting, proxy)
    await passes(hosting, proxy, "push", "origin", f"{start}:refs/heads/agent/work")
    assert len(hosting.pushes[-1]) > 50_000_000 and hosting.refs() == {"refs/heads/agent/work": start}


async def test_git_prints_the_limits_that_a_push_is_over(proxied, hosting):
    proxy = await proxied(policy(rules="inspection: {max_request_bytes: 1500000}"))
    start = hosting.commit({})
    for content, expected in [
        (bytes(2_000_000), "a file in the pack"),
        (random.Random(3).randbytes(4_000_000), "the body"),
    ]:
        hosting.git("reset", "--hard", start)
        hosting.commit({"large": content})
        said = await refused(hosting, proxy)
        assert f"{expected} is over" in said and "raise rules.inspection.max_request_bytes" in said


@pytest.mark.parametrize(
    "exemption", [f"exempt_values: [{KEY}]", "actions: {github_token: warn}"], ids=["value", "kind"]
)
async def test_the_policy_can_let_a_test_key_through(proxied, hosting, exemption):
    proxy = await proxied(policy(f"rules: {{secret_detection: {{{exemption}}}}}"))
    commit = hosting.commit({"tests/keys.py": f"KEY = '{KEY}'\n"})
    await passes(hosting, proxy)
    hosting.commit({"tests/keys.py": f"KEY = '{KEY}'\nOTHER = '{fake('aws_access_key')}'\n"})
    assert "holds a secret: aws_access_key" in await refused(hosting, proxy)
    assert hosting.refs() == {"refs/heads/agent/work": commit}


async def replayed(proxy, folder, text):
    """How the verdicts change under a policy, and how many are left undecided."""
    with open_store(proxy.state, create=False) as store:
        result = await asyncio.to_thread(replay, proxy.state, store, load_policy(write_policy(folder, text)))
    return [(change.before, change.after, change.rule) for change in result.changed], len(result.undecided)


async def test_under_log_a_key_is_flagged_never_stored_and_refused_in_replay(proxied, hosting, tmp_path):
    logging = policy(top="on_violation: log")
    proxy = await proxied(logging)
    hosting.git("config", "core.compression", 0)
    commit = hosting.commit({"a.env": f"TOKEN={KEY}\n", f"{KEY}.txt": ""}, f"Use {KEY}")
    await passes(hosting, proxy)
    await passes(hosting, proxy, "clone", "-b", "agent/work", URL, "copy", cwd=tmp_path)
    (record,) = [record for record in proxy.records() if record["policy"]["decision"] == "flagged"]
    assert f"a.env:1, commit {commit[:10]}" in record["violation"]["message"]

    with open_store(proxy.state, create=False) as store:
        sealed = store.read(lambda tx: {each["id"]: captures.get(tx, each["id"]) for each in proxy.records()})
    kept = {
        each["id"]: open_capture(proxy.proxy.engine.capture_key, each, sealed[each["id"]]) for each in proxy.records()
    }
    assert commit.encode() in kept[record["id"]].request.body
    assert KEY not in repr(kept) and "PACK" not in repr(kept)

    assert await replayed(proxy, tmp_path, logging) == ([], 0)
    assert (await replayed(proxy, tmp_path, policy()))[0] == [("flagged", "blocked", "rules.secret_detection")]


@pytest.mark.parametrize("capture", [True, False])
async def test_replay_gives_the_same_verdicts(proxied, hosting, tmp_path, capture):
    proxy = await proxied(policy(), capture=capture)
    hosting.commit({"a": "1"})
    await passes(hosting, proxy)
    await passes(hosting, proxy, "fetch")
    await refused(hosting, proxy, "push", "origin", "main")
    hosting.commit({"a": KEY})
    await refused(hosting, proxy)
    assert await replayed(proxy, tmp_path, policy()) == ([], 0)
    changes, _ = await replayed(proxy, tmp_path, policy(ON_REFS.replace("agent/", "bot/")))
    assert changes == [("allowed", "blocked", "tools.push.arguments.0")] * capture


async def post(proxy, body, path="git-receive-pack", **headers):
    return await proxy.client.post(f"{URL}/{path}", content=body, headers=headers)


async def test_a_compressed_push_is_read_and_goes_on_as_it_came(proxied, upstream):
    proxy, coding = await proxied(policy()), {"content-encoding": "gzip"}
    clean = packs.push(
        (packs.BLOB, b"hello"), refs=["refs/tags/agent/10.20.30.40"], options=["cc=ada@shop.example.net"]
    )
    await post(proxy, zipped := gzip.compress(clean), **coding)
    named = zipped[:3] + b"\x08" + zipped[4:10] + KEY.encode() + b"\0" + zipped[10:]
    for body in (gzip.compress(packs.push((packs.BLOB, KEY.encode()))), named):
        response = await post(proxy, body, **coding)
        assert response.headers["x-exeat-reason"] == "content_violation" and b"ng refs/" in response.content
    assert [seen.body for seen in upstream.requests] == [zipped]


async def test_what_is_not_git_does_not_get_around_the_rules(proxied, upstream):
    proxy = await proxied(policy())
    refusals = [
        await post(proxy, b'{"refs": [{"name": "refs/heads/agent/a"}], "options": []}'),
        await post(proxy, packs.push() + KEY.encode()),
        await post(proxy, b"{}", "info/lfs/objects/batch"),
        await proxy.client.put(f"{URL}/refs/heads/main", content=packs.NEW),
    ]
    assert [proxy.record(each)["violation"]["rule"] for each in refusals] == ["exeat.git"] * 2 + ["tools.push.api"] * 2
    assert upstream.requests == []


@pytest.mark.parametrize(
    ("body", "rule", "uninspected"),
    [
        (b"junk", "exeat.git", "malformed_request"),
        (packs.push() + b"junk", "exeat.git", "malformed_request"),
        (packs.push((packs.BLOB, bytes(20_000))), "rules.inspection.max_request_bytes", "request_too_large"),
    ],
    ids=["commands", "pack", "bomb"],
)
async def test_under_log_a_push_that_cannot_be_read_is_flagged(proxied, upstream, tmp_path, body, rule, uninspected):
    text = policy(rules="inspection: {max_request_bytes: 10000}", top="on_violation: log")
    proxy = await proxied(text)
    record = proxy.record(await post(proxy, body))
    assert (record["violation"]["rule"], record["call"]["uninspected"]) == (rule, [f"request: {uninspected}"])
    assert upstream.requests[0].body == body
    assert await replayed(proxy, tmp_path, text) == ([], 0)


async def test_a_key_is_found_across_the_parts_that_a_file_is_searched_in(proxied, upstream, monkeypatch):
    monkeypatch.setattr("exeat.redact.pushes._SLICE", 1000)
    monkeypatch.setattr("exeat.redact.pushes._OVERLAP", 200)
    proxy, size = await proxied(policy()), len(text := f"{KEY[:20]} {long_file()} {KEY[20:]}\n".encode())
    joined = (packs.OFS_DELTA, packs.delta(size, (21, size - 42), (0, 20), (size - 21, 21)), 0)
    for objects, line in [
        ([(packs.BLOB, f"\n{'a ' * 490}{KEY} ".encode() * 2)], 2),
        ([(packs.BLOB, text), joined], 401),
    ]:
        assert f"github_token in a file:{line}," in (await post(proxy, packs.push(*objects))).text
    assert upstream.requests == []


async def test_the_other_sections_and_a_push(proxied, upstream):
    rules = "sensitive_files: {}, inspection: {uninspectable: block}, post_call: {redact_output: false}"
    proxy = await proxied(
        policy("rules: {secret_detection: {patterns: [{name: own, pattern: 'own_[0-9]{6}'}]}}", rules)
    )
    sent = [
        packs.push((packs.BLOB, data), refs=["refs/heads/credentials.fix"]) for data in (b"a", b"\0", b"own_123456")
    ]
    broken = [proxy.record(await post(proxy, body))["violation"] for body in sent]
    assert [each and each["rule"] for each in broken] == [
        None,
        "rules.inspection.uninspectable",
        "rules.secret_detection",
    ]


def test_check_says_what_a_push_is_not_searched_for(tmp_path):
    def gaps(tool):
        return [
            gap.brief for gap in left_open(load_policy(write_policy(tmp_path, policy(tool)))) if "push" in gap.brief
        ]

    assert gaps(ON_REFS) == ["personal data in git pushes", "a key that is typed over another in a pushed file"]
    assert gaps("approval: required, rules: {pii_redaction: {enabled: false}}") == []


@pytest.mark.parametrize("mode", ["feedback", "redact"])
async def test_a_key_in_a_push_gets_no_pseudonym(proxied, upstream, mode):
    """Nor does it pass for having one already."""
    proxy = await proxied(policy(rules="default_strategy: pseudonym", top=f"on_violation: {mode}"))
    await proxy.client.post("https://git.test/notes", json={"key": KEY})
    assert "github_token in a file:1" in (await post(proxy, packs.push((packs.BLOB, KEY.encode())))).text
    await post(proxy, clean := packs.push((packs.BLOB, b"ada@shop.example.net")))
    assert [seen.body for seen in upstream.requests[1:]] == [clean]
