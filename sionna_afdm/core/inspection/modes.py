"""Finds the fastest graph mode in which a link runs correctly."""

import warnings
from collections.abc import Callable

from sionna_afdm.core.inspection.graphs import PythonStateWarning


def _first_line(error: BaseException) -> str:
    """The most informative line of an error, without the text that Keras and TensorFlow add."""
    text = str(error).replace("\x1b[1m", "").replace("\x1b[0m", "")
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    frames = ("File ", "raise ", "Exception encountered")
    sentences = [line for line in lines if not any(words in line for words in frames)]
    telling = [line for line in sentences if "graph" in line.lower()] or lines
    if not telling:
        return repr(error)
    return telling[0].split(". Use graph_mode")[0].split(". If the results")[0][:200]


def fastest_mode(attempt: Callable[[str], object]) -> tuple[str | None, str]:
    """The first of ``"xla"`` and ``"graph"`` in which ``attempt`` succeeds, and the reason.

    The mode is ``None`` if ``attempt`` fails in both.
    """
    reason = "every part compiles"
    for mode, name in (("xla", "XLA"), ("graph", "a graph")):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", PythonStateWarning)
                attempt(mode)
            return mode, reason
        except Exception as error:
            reason = f"{name} does not suit it: {_first_line(error)}"
    return None, reason
