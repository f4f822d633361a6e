"""The command line. It holds no logic, and imports nothing heavy before a command runs."""

import atexit
import gc
import sys
import warnings

from skymetrology import progress
from skymetrology.cli.commands import app
from skymetrology.errors import InputError, JobError


def main() -> None:
    """Run the command in `sys.argv`, and show its errors as messages without a traceback.

    The exit code is 2 for wrong input, and 1 for a job that cannot be done.
    """
    from skymetrology.cli.display import prepare_streams, show_announcement, show_progress

    gc.set_threshold(progress.COLLECT_EVERY)
    # Without this, Python spends a second at exit on freeing the libraries' objects one by one.
    atexit.register(gc.freeze)
    prepare_streams(as_json="--json" in sys.argv)
    display_token = progress.display.set(show_progress)
    announcer_token = progress.announcer.set(show_announcement)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"Warning: {message}", file=sys.stderr)
            app(prog_name="skymetrology")
    except (InputError, JobError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        print(
            "Error: out of memory. Use fewer --workers, larger map cells or a smaller field.",
            file=sys.stderr,
        )
        sys.exit(1)
    except OSError as error:
        print(
            f"Error: {error}. Check the path, its permissions and the free space.", file=sys.stderr
        )
        sys.exit(1)
    finally:
        progress.display.reset(display_token)
        progress.announcer.reset(announcer_token)
