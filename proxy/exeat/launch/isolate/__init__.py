"""Runs the agent in Linux namespaces whose only way out is the proxy.

Everything that runs in the namespaces is in `inside`, which launcher.py starts. The rest runs in the proxy's process,
and works out what to ask for: sandbox.py for a whole run, and files.py for `rules.filesystem`.
"""

from exeat.launch.isolate.launcher import check_available, run_isolated

__all__ = ["check_available", "run_isolated"]
