"""Finding the user's line for a warning.

This is the only place where ecosim looks at the call stack. The manual promises that a warning
points to the line of the user's program, and Python's filters and its "once for each line" rule
depend on that. The depth of that line varies, so no fixed `stacklevel` can serve.
"""

from __future__ import annotations

import inspect
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# The packages whose calls can stand between a user's line and a warning, as when a solver calls
# back into ecosim. Other installed packages may be the user's own.
_SKIPPED_PACKAGES = sys.stdlib_module_names | {
    *("ecosim", "mesa", "numpy", "scipy", "pandas", "sympy", "networkx", "matplotlib"),
    *("tqdm", "loky", "dask", "distributed"),
}


def warn_at_users_line(warning: Warning) -> None:
    """Give the warning as if the user's own line had given it."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_back is not None and _is_skipped(frame):
        frame = frame.f_back
        level += 1
    waiting = _users_frame_in_main_thread() if frame is None or _is_skipped(frame) else None
    if waiting is None:
        warnings.warn(warning, stacklevel=level)
        return
    # A worker thread has no line of the user's. The main thread waits for it at that line.
    namespace = waiting.f_globals
    warnings.warn_explicit(
        warning,
        type(warning),
        waiting.f_code.co_filename,
        waiting.f_lineno,
        module=namespace.get("__name__", "<string>"),
        registry=namespace.setdefault("__warningregistry__", {}),
    )


def _users_frame_in_main_thread() -> FrameType | None:
    frame = sys._current_frames().get(threading.main_thread().ident or 0)
    while frame is not None and _is_skipped(frame):
        frame = frame.f_back
    return frame


def _is_skipped(frame: FrameType) -> bool:
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    return package in _SKIPPED_PACKAGES


@contextmanager
def deferred_warnings(category: type[Warning] = Warning) -> Iterator[None]:
    """Hold all warnings back. If the block raises no error, then give those of this category."""
    with warnings.catch_warnings(record=True, action="always") as held_back:
        yield
    for record in held_back:
        if isinstance(record.message, category):
            warn_at_users_line(record.message)
