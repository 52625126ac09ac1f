import pytest

from exeat.checks.briefs import briefs_of


@pytest.mark.parametrize(
    ("arguments", "briefs"),
    [
        ({"command": "cd shop && git -C api push origin main 2>&1 | tail -3"}, ["git push", "tail"]),
        ({"command": "KEY=heron sudo /usr/bin/python3.12 -m pip install flask"}, ["pip install"]),
        ({"command": "git commit -m 'first; heron' # then; plover"}, ["git commit"]),
        ({"command": 'echo "a\nheron" > notes; cat <<E\nplover\nE'}, ["echo", "cat"]),
        ({"command": ["bash", "-lc", "npm test"]}, ["npm test"]),
        ({"command": ["gh", "pr", "create", "--title", "a; heron"]}, ["gh pr"]),
        ('const run = await tools.exec_command({cmd: "git push"});', ["git push"]),
        ({"url": "https://ann:heron@Docs.test/plover?q=1"}, ["docs.test"]),
        ({"url": "https://[broken"}, []),
        ({"file_path": "/home/ann/shop/config.py"}, ["config.py"]),
        ({"commands": []}, []),
        (None, []),
    ],
)
def test_a_brief_names_programs_hosts_and_files_and_none_of_their_data(arguments, briefs):
    assert briefs_of(arguments) == briefs
