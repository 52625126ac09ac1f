"""The policies that running proxies hold, and the change to one's file that would allow a call."""

import difflib
from collections.abc import Sequence

import yaml

from exeat.audit.record import Record
from exeat.console.inputs import Identified
from exeat.console.problems import Json, Problem
from exeat.console.site import Site
from exeat.errors import PolicyError
from exeat.policy.editing import CannotEdit, decode, merged_into
from exeat.policy.yaml_reader import parse_yaml
from exeat.store import live_policies
from exeat.store.live_policies import LivePolicy

_LARGEST_EDITED = 32 * 1024
"""A page may list a hundred edits, and each parses the file."""


def one(site: Site, wanted: Identified) -> Json:
    content = site.store.read(lambda tx: live_policies.content(tx, wanted.id))
    if content is None:
        raise Problem(404, "no running proxy holds a policy with this digest", "id")
    return {
        "name": content["name"],
        "version": content["version"],
        "digest": wanted.id,
        "summary": [{"heading": heading, "text": text} for heading, text in content["summary"]],
        "text": yaml.safe_dump(content["merged"], sort_keys=False, allow_unicode=True, width=100),
    }


def edit_for(record: Record, lines: str, live: Sequence[LivePolicy], origin: str) -> Json | None:
    """None unless the call's agent runs under one file of this node, which has a clear place for the lines."""
    files = {each.file_on(origin) for each in live if each.agent == record["agent"]}
    if len(files) != 1 or (file := files.pop()) is None:
        return None
    try:
        if not file.is_file() or file.stat().st_size > _LARGEST_EDITED:
            return None
        old, _ = decode(file.read_bytes())
        new = merged_into(old, parse_yaml(lines, "lines").plain())
    except (OSError, CannotEdit, PolicyError):
        return None
    diff = list(difflib.unified_diff(old.splitlines(), new.splitlines(), n=1, lineterm=""))[2:]
    text = "".join(f"{line}\n" for line in diff).replace("\ufeff", "").encode(errors="replace").decode()
    return {"file": str(file), "diff": text} if diff else None
