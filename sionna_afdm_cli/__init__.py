"""The ``sionna-afdm`` command.

Importing ``sionna_afdm`` loads TensorFlow, which takes seconds. The command is a separate package,
so that its help and its errors about flags that contradict each other appear at once.
"""

import contextlib
import functools
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence

from sionna_afdm_cli import flags, messages


@contextlib.contextmanager
def _without_stderr() -> Iterator[None]:
    """TensorFlow writes its first lines before it reads any setting."""
    kept = os.dup(2)
    with open(os.devnull, "w", encoding="utf-8") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


def _load_library() -> None:
    """Import the library, without TensorFlow's log unless the user asks for that."""
    is_quiet = (
        "sionna_afdm" not in sys.modules
        and os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") != "0"
    )
    with _without_stderr() if is_quiet else contextlib.nullcontext():
        import matplotlib
        import tensorflow as tf

        import sionna_afdm  # noqa: F401

        tf.config.list_logical_devices()
        matplotlib.use("Agg")


def _run(args: Namespace) -> int:
    _load_library()
    from sionna_afdm.core.host.progress import showing_compilation
    from sionna_afdm_cli import comparison, figures

    @functools.cache
    def warn_once(text: str) -> None:
        print(f"Warning: {text}", file=sys.stderr)

    with warnings.catch_warnings(), showing_compilation(not args.quiet):
        warnings.showwarning = lambda message, *_, **__: warn_once(messages.with_flags(message))
        return figures.run(args) if args.command else comparison.run(args)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        return _run(flags.parse(sys.argv[1:] if argv is None else list(argv)))
    except (ValueError, RuntimeError, OSError, ImportError) as error:
        print(f"sionna-afdm: error: {messages.with_flags(error)}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("\nInterrupted. The same command resumes.", file=sys.stderr)
        return 130
