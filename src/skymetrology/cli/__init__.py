"""The command line. It holds no logic, and imports nothing heavy before a command runs."""

import sys
import warnings

from skymetrology import progress
from skymetrology.cli.commands import app
from skymetrology.errors import InputError, JobError


def main() -> None:
    from skymetrology.cli.display import show_progress

    token = progress.display.set(show_progress)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"Warning: {message}", file=sys.stderr)
            app(prog_name="skymetrology")
    except (InputError, JobError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        progress.display.reset(token)
