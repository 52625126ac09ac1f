"""An automaton that says, one character at a time, which ending of a text could still become a match.

The patterns become one NFA, and the DFA over it is built as characters arrive. A DFA state keeps its threads in
groups, oldest first, one for each position at which a match may have begun. It may see a match where RE2 finds
none, which only delays text. It never overlooks one.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache

import re2

from exeat.scan.re2_patterns import Span, re2_options
from exeat.scan.syntax import Assertion, Atom, Choice, Node, Repeat, parse

_ACCEPT = 0
_CACHED_STEPS = 200_000
_LOOSE_COUNT = 12
# What came before a position, as far as assertions care.
_NOTHING, _NEWLINE, _WORD, _OTHER = range(4)

# A set of NFA states is an integer with one bit for each, which keeps thousands of DFA states small.
type _Groups = tuple[int, ...]
type Change = tuple[tuple[int, ...], bool, int | None]
"""The groups that die, youngest first; whether one is born; and the oldest, after that, that may have matched."""

_BIRTH: Change = ((), True, None)
_COMMON: dict[Change, Change | None] = {((), False, None): None, _BIRTH: _BIRTH}


class State:
    __slots__ = ("before", "groups", "steps")

    def __init__(self, groups: _Groups, before: int) -> None:
        self.groups = groups
        self.before = before
        self.steps: dict[str | tuple[int, int], tuple[State, Change | None]] = {}


def _bits(nodes: Iterable[int]) -> int:
    return sum(1 << node for node in set(nodes))


def _nodes(bits: int) -> Iterator[int]:
    while bits:
        node = bits.bit_length() - 1
        yield node
        bits ^= 1 << node


def _kind(character: str) -> int:
    if character == "\n":
        return _NEWLINE
    return _WORD if character.isascii() and (character.isalnum() or character == "_") else _OTHER


def _true_between(before: int, after: int) -> str:
    kinds = "b" if (before == _WORD) != (after == _WORD) else "B"
    return kinds + {_NOTHING: "A^", _NEWLINE: "^"}.get(before, "") + ("$" if after == _NEWLINE else "")


class Automaton:
    """Safe to share between threads: a race at worst computes a step twice."""

    def __init__(self, exact: Iterable[str], loose: Iterable[str]) -> None:
        """In `loose` patterns, long counted repeats lose their upper bound, which keeps the DFA small."""
        self._atoms: dict[str, int] = {}
        self._reads: dict[int, tuple[int, int]] = {}
        self._asserts: dict[int, str] = {}
        self._edges: list[list[int]] = [[]]
        starts = [self._build(parse(pattern), _ACCEPT, False) for pattern in exact]
        starts += [self._build(parse(pattern), _ACCEPT, True) for pattern in loose]
        self._start = _bits(starts)
        self._classes = re2.Set.FullMatchSet(re2_options())
        for source in self._atoms:
            self._classes.Add(source.encode(errors="surrogatepass"))
        self._classes.Compile()
        self._finishing = self._leading_to_accept()
        self._states: dict[tuple[_Groups, int], State] = {}
        self._readers: dict[str, int] = {}
        self._readers_of = cache(self._find_readers)
        self._closures: dict[tuple[int, str], int] = {}
        self._closure_of = cache(self._find_closure)
        self._moves: dict[int, int] = {}
        self._step_count = 0

    def initial(self) -> State:
        return self._state((), _NOTHING)

    def unknown(self, previous: str) -> State:
        """The state after text that was not read, and ended in `previous`: any match may be under way."""
        return self._state((_bits(following for _, following in self._reads.values()),), _kind(previous))

    def step(self, state: State, character: str) -> tuple[State, Change | None]:
        self._step_count += 1
        if self._step_count > _CACHED_STEPS:
            self._forget()
        readers = self._readers.get(character)
        if readers is None:
            atoms = frozenset(self._classes.Match(character.encode(errors="surrogatepass")) or ())
            readers = self._readers[character] = self._readers_of(atoms)
        alike = (_kind(character), readers)
        step = state.steps.get(alike) or self._compute(state, *alike)
        state.steps[character] = state.steps[alike] = step
        return step

    def _find_readers(self, atoms: frozenset[int]) -> int:
        return _bits(node for node, (atom, _) in self._reads.items() if atom in atoms)

    def _compute(self, state: State, kind: int, readers: int) -> tuple[State, Change | None]:
        holding = _true_between(state.before, kind)
        groups: list[int] = []
        sources = []
        matched = None
        seen = 0
        for index, group in enumerate((*state.groups, self._start)):
            moved = self._moved(self._closure(group, holding) & readers)
            # Two threads in one NFA state share their fate, and the older one decides what is held.
            threads = moved & ~seen
            seen |= moved
            if matched is not None:
                # What began inside a match is released with it or not at all, so it needs no start of its own.
                groups[matched] |= threads
            elif threads:
                matched = len(groups) if threads & self._finishing else None
                groups.append(threads)
                sources.append(index)
        born = bool(sources) and sources[-1] == len(state.groups)
        change = tuple(index for index in reversed(range(len(state.groups))) if index not in sources), born, matched
        return self._state(tuple(groups), kind), _COMMON.get(change, change)

    def _moved(self, reading: int) -> int:
        if (moved := self._moves.get(reading)) is None:
            moved = 0
            for node in _nodes(reading):
                moved |= 1 << self._reads[node][1]
            self._moves[reading] = moved
        return moved

    def _closure(self, group: int, holding: str) -> int:
        """The states that a group reaches without reading, given which assertions hold."""
        if (reached := self._closures.get((group, holding))) is None:
            reached = 0
            for node in _nodes(group):
                reached |= self._closure_of(node, holding)
            self._closures[group, holding] = reached
        return reached

    def _find_closure(self, node: int, holding: str) -> int:
        waiting, reached = [node], {node}
        while waiting:
            node = waiting.pop()
            if self._edges[node] and self._asserts.get(node, "") in holding:
                fresh = [target for target in self._edges[node] if target not in reached]
                reached.update(fresh)
                waiting += fresh
        return _bits(reached)

    def _state(self, groups: _Groups, before: int) -> State:
        return self._states.setdefault((groups, before), State(groups, before))

    def _forget(self) -> None:
        states, self._states, self._readers, self._closures, self._step_count = self._states, {}, {}, {}, 0
        self._moves = {}
        for state in list(states.values()):
            state.steps.clear()

    def _leading_to_accept(self) -> int:
        """Assertions are taken to hold, since a text cut at this point would satisfy `\\b` and `$`."""
        sources: dict[int, list[int]] = {}
        for node, targets in enumerate(self._edges):
            for target in targets:
                sources.setdefault(target, []).append(node)
        reached, waiting = {_ACCEPT}, [_ACCEPT]
        while waiting:
            fresh = set(sources.get(waiting.pop(), ())) - reached
            reached |= fresh
            waiting += fresh
        return _bits(reached)

    def _node(self, *targets: int) -> int:
        self._edges.append(list(targets))
        return len(self._edges) - 1

    def _build(self, node: Node, following: int, loose: bool) -> int:
        """Thompson's construction, from the end backwards. Returns the entry."""
        match node:
            case Atom(source):
                entry = self._node()
                self._reads[entry] = (self._atoms.setdefault(source, len(self._atoms)), following)
            case Assertion(kind):
                entry = self._node(following)
                self._asserts[entry] = kind
            case Choice(branches):
                entry = self._node(*(self._build_all(branch, following, loose) for branch in branches))
            case Repeat(inner, least, most):
                if loose and (most or least) > _LOOSE_COUNT:
                    least, most = min(least, _LOOSE_COUNT), None
                entry = following
                if most is None:
                    entry = self._node(following)
                    self._edges[entry].append(self._build(inner, entry, loose))
                for _ in range((most or least) - least):
                    entry = self._node(self._build(inner, entry, loose), following)
                entry = self._build_all([inner] * least, entry, loose)
        return entry

    def _build_all(self, nodes: Sequence[Node], following: int, loose: bool) -> int:
        for node in reversed(nodes):
            following = self._build(node, following, loose)
        return following


class Tracker:
    """One stream's place in the automaton."""

    __slots__ = ("automaton", "starts", "state")

    def __init__(self, automaton: Automaton, state: State, starts: Sequence[int] = ()) -> None:
        self.automaton = automaton
        self.state = state
        self.starts = list(starts)
        """Where each live group began."""

    def read(self, text: str, position: int, matches: list[Span], width: int = 1) -> None:
        """Adds to `matches` the spans that may have matched. Each character stands for `width` of the stream's."""
        state, starts = self.state, self.starts
        for character in text:
            state, change = state.steps.get(character) or self.automaton.step(state, character)
            if change is _BIRTH:
                starts.append(position)
            elif change:
                dead, born, matched = change
                for index in dead:
                    del starts[index]
                if born:
                    starts.append(position)
                if matched is not None:
                    if matches and matches[-1][0] == starts[matched]:
                        matches.pop()
                    matches.append((starts[matched], position + width))
            position += width
        self.state = state
