"""Replies that must draw their words from retrieved text."""

import re
from fractions import Fraction

from exeat.checks.behavior.base import Memory, RuleCheck
from exeat.checks.behavior.turns import Turn, values_at
from exeat.checks.json_paths import descendants
from exeat.policy.schema.behavior import MustBeGrounded
from exeat.turn import ModelReply

_WORD = re.compile(r"[^\W_]{2,}")


class GroundingCheck(RuleCheck[MustBeGrounded]):
    needs_whole_reply = True

    def on_reply(self, memory: Memory, turn: Turn, reply: ModelReply) -> str | None:
        """A turn that retrieved nothing, or says nothing, has nothing to ground."""
        params = self.rule.params
        retrieved = [each for each in descendants(values_at(turn, params.retrieval_path)) if isinstance(each, str)]
        if not retrieved or not (said := _words(reply.content)):
            return None
        found = len(said & _words(" ".join(retrieved)))
        if Fraction(found, len(said)) >= Fraction(str(params.min_unigram_precision)):
            return None
        return (
            f"only {found} of the reply's {len(said)} distinct words occur in {params.retrieval_path}, "
            f"and the rule needs a share of {params.min_unigram_precision}"
        )


def _words(text: str) -> set[str]:
    return set(_WORD.findall(text.lower()))
