"""The manual's pages, read as Markdown. A page is named by its path from the root of the repository."""

import itertools
import re
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = sorted(
    str(path.relative_to(ROOT))
    for path in [*ROOT.glob("*.md"), *(path for folder in ROOT.glob("[!.]*/") for path in folder.rglob("*.md"))]
)


def tokens(page):
    return MarkdownIt().enable("table").parse((ROOT / page).read_text())


def inline(page):
    return [child for token in tokens(page) for child in token.children or ()]


def blocks(page, *languages):
    return [token.content for token in tokens(page) if token.type == "fence" and token.info in languages]


def anchors(page):
    """As GitHub makes them."""
    found, parsed = [], tokens(page)
    for opening, heading in itertools.pairwise(parsed):
        if opening.type == "heading_open":
            text = "".join(child.content for child in heading.children)
            found.append(re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-"))
    return {*found, *(f"{name}-{n}" for name in found for n in range(1, found.count(name)))}


def save_policies(page, folder):
    """A block that begins with `# NAME.yaml` gets that name, so that others can extend it."""
    paths = []
    for number, text in enumerate(blocks(page, "yaml")):
        named = re.match(r"# (\S+\.yaml)\b", text)
        paths.append(folder / (named[1] if named else f"{number}.yaml"))
        paths[-1].write_text(text.replace("64 hex digits", "a" * 64))
    return paths
