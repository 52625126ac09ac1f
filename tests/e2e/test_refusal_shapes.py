"""Real clients print the reason for a refusal, and its fix."""

import asyncio
import os
import random
import shutil
import subprocess
import sys

import boto3
import pytest
from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import ClientError

from tests.support.fake_secrets import fake
from tests.support.git_hosting import URL, Hosting
from tests.support.proxying import Reply

POLICY = """
tools:
  fetch: {match: {host: git.test, path: /acme/shop.git/git-upload-pack}}
  push: {match: {host: git.test, path: /acme/shop.git/git-receive-pack}}
rules:
  network: {allowed_domains: [git.test, index.test, s3.amazonaws.com]}
  denied_tools: [fetch, push]
  secret_detection: {}
"""


def assert_explains(said, *expected):
    assert all(each in said for each in ("Exeat refused this call: ", *expected)), said


@pytest.fixture
async def proxy(proxied):
    return await proxied(POLICY)


async def failure_of(proxy, folder, *command):
    own = {"PATH": os.environ["PATH"], "HOME": str(folder), "PIP_CONFIG_FILE": os.devnull, "https_proxy": proxy.url}
    own |= dict.fromkeys(("PIP_CERT", "npm_config_cafile"), str(proxy.ca))
    done = await asyncio.to_thread(subprocess.run, command, cwd=folder, env=own, capture_output=True, text=True)
    assert done.returncode != 0
    return done.stderr


async def test_pip_for_an_index_and_for_a_file(proxy, upstream, tmp_path):
    link = '<a href="https://files.test/demo-1.0-py3-none-any.whl">demo</a>'
    upstream.reply = Reply(link, headers={"content-type": "text/html"})
    flags = ("--index-url", "https://closed.test/simple", "--extra-index-url", "https://index.test/simple")
    quietly = ("--no-cache-dir", "--disable-pip-version-check")
    said = await failure_of(proxy, tmp_path, sys.executable, "-m", "pip", "download", *flags, *quietly, "demo")
    warning, error = (
        next(line for line in said.splitlines() if host in line and "Exeat" in line)
        for host in ("closed.test", "files.test")
    )
    assert_explains(warning, "WARNING", "allowed_domains")
    assert_explains(error, "ERROR", "allowed_domains")


@pytest.mark.skipif(not shutil.which("npm"), reason="npm is not installed")
async def test_npm(proxy, tmp_path):
    (tmp_path / "package.json").write_text("{}")
    flags = ("--registry", "https://closed.test/", "--fetch-retries=0", "--no-audit", "--no-update-notifier")
    assert_explains(await failure_of(proxy, tmp_path, "npm", "install", *flags, "demo"), "allowed_domains")


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
async def test_git_at_each_step_with_no_api(proxy, upstream, tmp_path):
    hosting = Hosting(tmp_path, upstream)
    hosting.commit({"a": "1"})
    hosting.seed()
    assert_explains((await hosting.through(proxy, "clone", "https://closed.test/b.git")).stderr, "allowed_domains")
    for version in (0, 2):
        cloned = await hosting.through(proxy, "-c", f"protocol.version={version}", "clone", URL)
        assert_explains(cloned.stderr, "fetch is in rules.denied_tools")
    for size, version in ((10, "HTTP/2"), (5_000_000, "HTTP/2"), (5_000_000, "HTTP/1.1")):
        hosting.commit({"a": random.Random(1).randbytes(size)})
        pushed = await hosting.through(proxy, "-c", f"http.version={version}", "push", "origin", "main")
        assert pushed.returncode != 0
        assert_explains(pushed.stderr, "push is in rules.denied_tools")
    assert hosting.pushes == []


@pytest.mark.parametrize(
    ("service", "signing", "operation", "arguments", "fix"),
    [
        ("s3", None, "put_object", {"Bucket": "a.b", "Key": "k", "Body": fake("github_token")}, "secret_detection"),
        ("s3", UNSIGNED, "get_object", {"Bucket": "closed", "Key": "k"}, "allowed_domains"),
        ("sts", None, "get_caller_identity", {}, "allowed_domains"),
        ("ec2", None, "describe_regions", {}, "allowed_domains"),
        ("dynamodb", None, "list_tables", {}, "allowed_domains"),
        ("lambda", None, "list_functions", {}, "allowed_domains"),
    ],
)
async def test_boto3_in_each_of_its_protocols(proxy, upstream, service, signing, operation, arguments, fix):
    config = Config(
        proxies={"https": proxy.url}, signature_version=signing, retries={"max_attempts": 0}, defaults_mode="legacy"
    )
    keys = {"aws_access_key_id": "id", "aws_secret_access_key": "key"}
    client = boto3.client(service, "us-east-1", verify=str(proxy.ca), config=config, **keys)
    with pytest.raises(ClientError) as refusal:
        await asyncio.to_thread(getattr(client, operation), **arguments)
    client.close()
    assert_explains(str(refusal.value), "(ExeatRefused)", fix)
    assert upstream.requests == []
