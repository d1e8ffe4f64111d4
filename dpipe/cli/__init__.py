"""The command line, which parses arguments, calls the library and prints the results.

Large libraries are imported only when a command runs, so that `dpipe --help` is fast.
"""

import gc
import sys
from collections.abc import Sequence
from typing import NoReturn

from cyclopts import CycloptsError

from dpipe.cli.commands import app
from dpipe.cli.config import with_config
from dpipe.cli.terminal import plain_warnings, say
from dpipe.errors import InputError, on_the_command_line, reason

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command and exit. The libraries' many objects make garbage collection slow, so it is made rare."""
    gc.set_threshold(50_000)
    status = run(sys.argv[1:] if arguments is None else arguments)
    gc.freeze()
    sys.exit(status)


def run(arguments: Sequence[str]) -> int:
    """Run a command, and return its exit status."""
    try:
        with plain_warnings(), on_the_command_line():
            command, bound, _ = app.parse_args(with_config(list(arguments)), print_error=False, exit_on_error=False)
            return int(command(*bound.args, **bound.kwargs) or 0)
    except (InputError, CycloptsError) as error:
        say(f"Error: {error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        say("Interrupted. Days that were completely written are kept. Run the same command again to continue.")
        return INTERRUPTED
    except Exception as error:
        if not isinstance(error, OSError | MemoryError) and not type(error).__module__.startswith("distributed"):
            raise
        say(
            f"Error: the machine or the cluster failed ({reason(error)}). Days that were completely written are kept. "
            "Run the same command again to continue."
        )
        return FAILED
