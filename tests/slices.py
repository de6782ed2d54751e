"""The exhaustive tests in six slices, of which a run of CI takes one.

As a script, it prints the slice of the present commit. It needs only the standard library.
"""

import collections
import datetime
import subprocess
import zlib
from pathlib import Path

COUNT = 6


def slice_of_commit(folder):
    """The count of commits. A shallow clone has only the hash to go by, and an export the date."""

    def git(*arguments):
        command = ["git", "-C", str(folder), *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    try:
        if git("rev-parse", "--is-shallow-repository") == "true":
            return int(git("rev-parse", "HEAD"), 16) % COUNT
        return int(git("rev-list", "--count", "HEAD")) % COUNT
    except (OSError, subprocess.CalledProcessError):
        return datetime.date.today().toordinal() % COUNT


def shared_work(item):
    """A key that is equal for the tests of one file that use the same module-scoped fixtures.

    Fixtures that every test gets unasked do not count. A test that shares none has its own key.
    """
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    automatic = set(item.session._fixturemanager._getautousenames(item))
    shared = tuple(
        (name, repr(parameters.get(name)))
        for name, definitions in sorted(item._fixtureinfo.name2fixturedefs.items())
        if definitions[-1].scope == "module" and name not in automatic
    )
    return shared or item.nodeid


def dealt(items):
    """The slice of each exhaustive test, by its id.

    Each file deals its own tests in turn. So each slice gets a sixth of every sweep over models,
    which balances them, and a new test moves none in another file.
    """
    turns_by_file = collections.defaultdict(dict)
    slices = {}
    for item in items:
        if item.get_closest_marker("exhaustive"):
            turns = turns_by_file[item.path]
            turn = turns.setdefault(shared_work(item), len(turns))
            first = zlib.crc32(item.path.name.encode())
            slices[item.nodeid] = (first + turn) % COUNT
    return slices


if __name__ == "__main__":
    print(slice_of_commit(Path(__file__).parent))
