"""What can be done with recorded traffic: deciding it again, answering from it, and learning a policy from it.

`redecide.replay`, `playback.open_playback`, `learning.policy.learn` and `allowing.allowing_lines` are the ways in.
No rule belongs here: every verdict comes from the engine and the checks.
"""
