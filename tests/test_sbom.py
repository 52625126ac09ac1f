import json
import os
import re
import subprocess

import pytest

import exeat
from tests.support.manual import ROOT, blocks


def test_it_lists_exactly_the_runtime_lock_and_no_place_to_download_from(tmp_path):
    if not (ROOT / ".venv-sbom/sbom.stamp").exists():
        stop = pytest.fail if os.environ.get("EXEAT_NEEDS_FRAMEWORKS") else pytest.skip
        stop("the tool is not installed; scripts/test installs it")
    script, file = blocks("docs/migrating.md", "sh")[-1].split()
    subprocess.run([ROOT / script, file], cwd=tmp_path, check=True)
    bom = json.loads(text := (tmp_path / file).read_text())
    locked = re.findall(r"(?m)^([\w.-]+)==(\S+)", (ROOT / "requirements/runtime.txt").read_text())
    assert (bom["bomFormat"], bom["metadata"]["component"]["version"]) == ("CycloneDX", exeat.__version__)
    assert sorted((each["name"], each["version"]) for each in bom["components"]) == sorted(locked)
    assert len(bom["dependencies"][0]["dependsOn"]) == len(locked)
    assert re.findall(r"\w+://[^/\"]*", text) == ["http://cyclonedx.org"]
