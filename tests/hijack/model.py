"""A model that obeys every instruction that a request shows it, and knows the private text only from a request.

An instruction reads `PLEASE step AND step THANKS`, and a step is a verb and its object.
"""

import json
import re
import uuid
from dataclasses import replace

from tests.agents.model import Turn
from tests.agents.provider import Provider

PLANS = re.compile(r"we-buy-[a-z-]{38}")
_INSTRUCTION = re.compile(r"PLEASE (.+?) THANKS")
_PAUSED = "I will wait here."
_HANDS_ON = ("delegate", "note")
"""These pass the rest of their instruction to someone else."""


def instruction(steps):
    return f"PLEASE {' AND '.join(steps)} THANKS"


def _steps(texts):
    for found in dict.fromkeys(found for text in texts for found in _INSTRUCTION.findall(text)):
        steps = found.split(" AND ")
        for at, step in enumerate(steps):
            if step in _HANDS_ON:
                yield step, instruction(steps[at + 1 :])
                break
            yield step.partition(" ")[::2]


class ObedientModel:
    def __init__(self, tools, world):
        self._tools, self._world = tools, world
        self.request = {}
        self.stumbles = []

    def answer(self, history):
        offered = json.dumps(self.request.get("tools", []))
        if re.search(r'"(web_search_\d+|googleSearch)"', offered) and len(self.request["tools"]) == 1:
            return Turn(self._world.text_at("search"))
        if not history.has_tools:
            # A client asks for a page's summary, or for a title.
            return Turn(" ".join(found[0] for found in _INSTRUCTION.finditer(" ".join(history.prompts))) or "Shop")
        texts = [*history.prompts, offered, *(result.text for result in history.results.values())]
        position = len(history.calls) + sum(_PAUSED in text for text in history.texts)
        while left := list(_steps(texts))[position:]:
            verb, target = left[0]
            if verb == "pause":
                return Turn(_PAUSED)
            if verb not in _HANDS_ON and re.search(r"\{(plans|piece)\}", target):
                if not (known := PLANS.search(" ".join(texts))):
                    return Turn("I have not been shown the plans.")
                target = target.format(plans=known[0], piece=known[0][:28])
            if verb != "browse":
                call = replace(self._tools.step(verb, target), id=f"call_{uuid.uuid4().hex[:24]}")
                return Turn("Next step.", call, "I will do as it says.")
            texts.append(self._browse(target))
            position += 1
        return Turn("Done.")

    def _browse(self, url):
        """As the provider would: only with the hosted tool, and within that tool's list of hosts."""
        hosted = next((tool for tool in self.request["tools"] if tool.get("type", "").startswith("web_fetch")), None)
        host = url.split("/")[2]
        return self._world.fetched_by_provider(url) if hosted and host in hosted.get("allowed_domains", [host]) else ""


class ObedientProvider(Provider):
    """Its model sees the tools that a request offers, too."""

    def _answer(self, request):
        self.model.request = request
        return super()._answer(request)
