"""Chat requests and replies in OpenAI's shapes, filled with Python's own manual and source code."""

import functools
import json
import random
import re
import sysconfig
from pathlib import Path
from pydoc_data.topics import topics

from tests.support import providers

CHAT = "/v1/chat/completions"
MODEL = providers.MODELS["chat"]
TOKENS = (providers.USAGE.input_tokens, providers.USAGE.output_tokens)

_MODULES = ("argparse", "dataclasses", "difflib", "inspect", "pickle", "subprocess", "tarfile", "threading", "typing")
_TOKEN = re.compile(r" ?\w{1,8}| ?[^\w\s]{1,3}|\s")
_MESSAGE = 4000


@functools.cache
def _prose() -> str:
    paragraphs = dict.fromkeys(paragraph for topic in topics.values() for paragraph in topic.split("\n\n"))
    return "\n\n".join(" ".join(text.split()) for text in paragraphs if text[:1].isalpha() and len(text) > 200)


@functools.cache
def _code() -> str:
    return "".join(Path(sysconfig.get_path("stdlib"), f"{name}.py").read_text("utf-8") for name in _MODULES)


def _excerpt(text: str, size: int, chance: random.Random) -> str:
    start = chance.randrange(len(text) - size)
    return text[start : start + size]


def prose(size: int, chance: random.Random) -> str:
    return _excerpt(_prose(), size, chance)


def code(size: int, chance: random.Random) -> str:
    return _excerpt(_code(), size, chance)


def request(size: int, seed: object, *, stream: bool = False, extra: str = "") -> bytes:
    """A conversation of about `size` bytes, half prose and half code, that ends with `extra`.

    Each message is a new pair of excerpts, so no two seeds share one.
    """
    chance, turns = random.Random(f"request {seed}"), size // _MESSAGE | 1
    # JSON's escapes and the messages' keys take the rest.
    half = int(size / turns * 0.46)
    messages = [
        {
            "role": "assistant" if turn % 2 else "user",
            "content": f"{prose(half, chance)}\n\n```python\n{code(half, chance)}\n```\n",
        }
        for turn in range(turns)
    ]
    messages[-1]["content"] += extra
    streaming = {"stream": True, "stream_options": {"include_usage": True}} if stream else {}
    return json.dumps({"model": MODEL, "messages": messages, "max_tokens": 1024, **streaming}).encode()


def reply(seed: object) -> bytes:
    """About 1 KB, of prose in which nothing needs redacting."""
    return json.dumps(providers.reply("chat", prose(700, random.Random(f"reply {seed}")))).encode()


def tokens(count: int, seed: object) -> list[str]:
    """Prose, cut as a model streams it: words, parts of long words, and punctuation."""
    return _TOKEN.findall(prose(count * 9, random.Random(f"tokens {seed}")))[:count]
