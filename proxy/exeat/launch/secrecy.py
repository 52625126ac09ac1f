"""The released home of `hide_process`, which the console's child needs too and so lives in `exeat.secrecy`."""

from exeat.secrecy import hide_process

__all__ = ["hide_process"]
