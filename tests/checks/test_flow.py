import pytest

from exeat.checks.flow import explanation, name_says_write


@pytest.mark.parametrize(
    ("name", "as_mcp", "as_other"),
    [
        ("send_email", True, True),
        ("createIssue", True, True),
        ("search_and_update", True, True),
        ("email", True, True),
        ("get_email", False, False),
        ("listPullRequests", False, False),
        ("escalate", True, False),
    ],
)
def test_an_mcp_tool_must_say_that_it_reads_and_any_other_that_it_writes(name, as_mcp, as_other):
    assert (
        name_says_write(f"mcp__search__{name}", is_mcp=True) == name_says_write(f"post.{name}", is_mcp=True) == as_mcp
    )
    assert name_says_write(name, is_mcp=False) == as_other


def test_an_explanation_lists_the_newest_few_sources_once():
    pages = [(f"page {number // 2}", f"{number:08}-id") for number in range(8)]
    said = explanation("mail", pages, [("Read", "abcdefgh-id")])
    assert "page 0 [00000000], page 1 [00000002], page 2 [00000004] and earlier calls" in said
    assert said.endswith("private data, by Read [abcdefgh]")
