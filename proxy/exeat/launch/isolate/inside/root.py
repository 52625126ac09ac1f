"""Replaces the root with one that holds only the listed areas. What is not there cannot be named, not even a socket."""

import contextlib
import os
from pathlib import Path

from . import kernel
from .plan import Access, Enclosure
from .system_files import PROC

_KEPT = ("/dev", "/run", "/sys")
_OPTIONS: dict[str, str] = {Access.PRIVATE: "mode=1777", Access.CLOSED: "mode=755", Access.DENIED: "mode=0"}


class NewRoot:
    def __init__(self, enclosure: Enclosure) -> None:
        """Make it before anything is covered, /proc included."""
        self._enclosure = enclosure
        self._on_top = {path: kernel.clone_tree(Path(source)) for path, source in enclosure.lent.items()}
        for path, scratch in enclosure.layers.items():
            with contextlib.suppress(OSError):  # The folder then stays read-only.
                self._on_top[path] = _layered(Path(path), Path(scratch))

    def in_replaced_folders(self) -> list[Path]:
        areas = self._enclosure.areas
        return [Path(path) for path in areas if areas[path] not in _OPTIONS and path.startswith(("/dev/", "/run/"))]

    def enter(self, root: Path) -> None:
        """`root` is an empty folder. The areas bring along whatever has been mounted in them."""
        areas = {"/": Access.CLOSED} | {path: Access.WRITE for path in _KEPT if os.path.lexists(path)}
        to_close = []
        for path, access in sorted((areas | dict(self._enclosure.areas)).items(), key=lambda area: Path(area[0])):
            target = root / path[1:]
            if access in _OPTIONS:
                target.mkdir(parents=True, exist_ok=True)
                kernel.mount_new("tmpfs", target, _OPTIONS[access])
                to_close += [target] * (access != Access.PRIVATE)
            elif os.path.lexists(path):
                kernel.graft(kernel.clone_tree(Path(path), read_only=access == Access.READ), target)
        for path, tree in self._on_top.items():
            kernel.graft(tree, root / path[1:])
        for path, content in self._enclosure.links.items():
            if not os.path.lexists(link := root / path[1:]):
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(content)
        (old := root / PROC.name).mkdir()
        for target in to_close:
            kernel.freeze(target)
        # The old root has to stay in the namespace, for its pins. The program's own /proc puts it out of reach.
        kernel.pivot_root(root, old)


def _layered(folder: Path, scratch: Path) -> int:
    """Descriptors stand for the paths, in which a comma or a colon would have a meaning."""
    with contextlib.ExitStack() as stack:
        options = ["userxattr"]
        for option, path in (("lowerdir", folder), ("upperdir", scratch / "upper"), ("workdir", scratch / "work")):
            path.mkdir(exist_ok=True)
            stack.callback(os.close, descriptor := os.open(path, os.O_PATH))
            options.append(f"{option}=/proc/self/fd/{descriptor}")
        (merged := scratch / "merged").mkdir()
        kernel.mount_new("overlay", merged, ",".join(options))
    return kernel.clone_tree(merged)
