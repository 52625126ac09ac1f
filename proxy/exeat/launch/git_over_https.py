"""Has an isolated git reach its ssh remotes over HTTPS, where the policy can read a push."""

from collections.abc import Iterable, Mapping

from exeat.policy import Policy


def git_variables(policies: Iterable[Policy], inherited: Mapping[str, str]) -> dict[str, str]:
    """For the hosts of `api: git` tools, as git-config(1) describes GIT_CONFIG_COUNT."""
    specs = (spec for policy in policies for spec in policy.tools.values() if spec.api == "git")
    hosts = dict.fromkeys(match.host for spec in specs for match in spec.match if not {*"*{:"} & {*match.host})
    count = inherited.get("GIT_CONFIG_COUNT", "")
    position, variables = int(count) if count.isdecimal() else 0, {}
    for host in hosts:
        for start in (f"git@{host}:", f"git@{host}:/", f"ssh://git@{host}/", f"ssh://git@{host}:22/"):
            variables[f"GIT_CONFIG_KEY_{position}"] = f"url.https://{host}/.insteadOf"
            variables[f"GIT_CONFIG_VALUE_{position}"] = start
            variables["GIT_CONFIG_COUNT"] = str(position := position + 1)
    return variables
