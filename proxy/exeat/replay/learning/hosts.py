"""What a host's name says about it: whether it is odd, and whether its neighbours have the same owner."""

import re
from collections import Counter
from collections.abc import Iterable
from functools import cache
from typing import Any

from exeat.policy import Destination

_MANY_SIBLINGS = 5
_DROP_POINTS = frozenset(
    """
    pastebin.com paste.ee paste.rs pastes.io hastebin.com dpaste.com dpaste.org ghostbin.com rentry.co termbin.com ix.io
    sprunge.us 0x0.st transfer.sh file.io gofile.io catbox.moe tmpfiles.org temp.sh gist.github.com
    gist.githubusercontent.com webhook.site requestbin.com requestbin.net requestcatcher.com pipedream.net beeceptor.com
    hookbin.com ngrok.io ngrok.app ngrok.dev ngrok-free.app ngrok-free.dev trycloudflare.com loca.lt localtunnel.me
    serveo.net localhost.run lhr.life pinggy.io pinggy.link devtunnels.ms bore.pub ts.net burpcollaborator.net
    oastify.com interact.sh oast.fun oast.live oast.me oast.online oast.pro oast.site dnslog.cn nip.io sslip.io
    duckdns.org
    """.split()  # noqa: SIM905 (a list would take a line for each)
)
_SHARED = _DROP_POINTS | frozenset(
    """
    amazonaws.com on.aws cloudfront.net amplifyapp.com awsapprunner.com googleapis.com googleusercontent.com run.app
    appspot.com cloudfunctions.net web.app firebaseapp.com firebaseio.com windows.net azure.com azure.net azureedge.net
    azurefd.net azurewebsites.net azurestaticapps.net azurecontainerapps.io azurecr.io sharepoint.com github.io
    github.dev githubusercontent.com gitlab.io pages.dev workers.dev r2.dev cloudflarestorage.com vercel.app netlify.app
    herokuapp.com fly.dev onrender.com railway.app deno.dev replit.app replit.dev repl.co glitch.me surge.sh hf.space
    modal.run streamlit.app supabase.co digitaloceanspaces.com ondigitalocean.app linodeobjects.com backblazeb2.com
    aliyuncs.com myqcloud.com readthedocs.io blogspot.com wordpress.com substack.com medium.com tumblr.com notion.site
    myshopify.com atlassian.net zendesk.com slack.com salesforce.com force.com okta.com auth0.com fastly.net
    akamaized.net b-cdn.net
    """.split()  # noqa: SIM905
)
_RUN = re.compile(r"[a-z0-9]{10,}")
_CONSONANTS = re.compile(r"[b-df-hj-np-tv-xz]{7}")


def is_withheld(url: str) -> bool:
    """The host's name held a secret, so the record has only part of it."""
    return url.partition("://")[2].startswith("REDACTED")


def oddities(destination: Destination, *, once: bool, plain: bool) -> list[str]:
    host = destination.host
    named = not destination.is_address
    signs = {
        "an address, not a name": not named,
        f"port {destination.port}": destination.port not in (80, 443),
        "plain HTTP": plain,
        "a paste, tunnel or request-catching service": _under(host, _DROP_POINTS),
        "shared hosting, where anyone can get a name": named and _is_tenant(host) and not _under(host, _DROP_POINTS),
        "the name looks random": named and any(map(_looks_random, _RUN.findall(host))),
        "an international name, which may imitate another": "xn--" in host,
        "called only once": once,
    }
    return [sign for sign, shown in signs.items() if shown]


def safe_wildcards(hosts: Iterable[str]) -> list[str]:
    """Wildcards that would stand for many of these names, and for no name that a stranger could register."""
    parents = Counter(host.partition(".")[2] for host in set(hosts) if not host[-1].isdigit() and ":" not in host)
    return sorted(f"*.{name}" for name, count in parents.items() if count >= _MANY_SIBLINGS and _has_one_owner(name))


def _has_one_owner(domain: str) -> bool:
    return "." in domain and not _is_tenant(f"x.{domain}") and domain not in _suffixes_and_parents()


def _is_tenant(host: str) -> bool:
    return _under(host.partition(".")[2], _SHARED)


def _under(host: str, domains: frozenset[str]) -> bool:
    labels = host.split(".")
    return any(".".join(labels[at:]) in domains for at in range(len(labels)))


def _looks_random(run: str) -> bool:
    return len(run) >= 30 or sum(map(str.isdigit, run)) >= 4 or _CONSONANTS.search(run) is not None


class _PublicSuffixes:
    def __init__(self, suffix_list: Any) -> None:
        self._list = suffix_list
        rules = [rule.lstrip("!*.").split(".") for rule in suffix_list.tlds]
        # A wildcard covers every depth, so a domain with a public suffix below it is shared too.
        self._parents = {".".join(labels[at:]) for labels in rules for at in range(len(labels))}

    def __contains__(self, domain: str) -> bool:
        return domain in self._parents or self._list.get_tld(domain) == domain


@cache
def _suffixes_and_parents() -> _PublicSuffixes:
    from publicsuffix2 import PublicSuffixList

    return _PublicSuffixes(PublicSuffixList())
