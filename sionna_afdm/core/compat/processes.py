"""Refuses to run in a forked process, where TensorFlow would hang."""

import os

from tensorflow.python.eager import context

_was_started_before_fork = False


def _note_fork() -> None:
    global _was_started_before_fork
    current = context.context_safe()
    _was_started_before_fork = bool(current and getattr(current, "_context_handle", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def check_not_forked() -> None:
    """Raise an error in a process that was forked after TensorFlow started its threads.

    The forked process does not have those threads.
    """
    if _was_started_before_fork:
        raise RuntimeError(
            "this process was forked from one that had used TensorFlow, so TensorFlow would hang "
            "here. Spawn the process instead, with multiprocessing.get_context('spawn'), or use "
            "sweep(..., client=)."
        )
