"""A folder of a user's own modules, which a test edits and imports."""

import importlib
import os
import sys


class UserFiles:
    """The names of its modules start with "lab"."""

    def __init__(self, folder):
        self.folder, self.edits = folder, 0

    def write(self, sources):
        """Each edit has a second of its own, so that Python's cache notices it."""
        for name, source in sources.items():
            file = self.folder / name
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(source)
            self.edits += 1
            os.utime(file, (self.edits, self.edits))
        importlib.invalidate_caches()

    def imported(self, name):
        importlib.invalidate_caches()
        return importlib.import_module(name)

    def restart(self):
        """Forgets the modules, as a new process would."""
        for name in [name for name in sys.modules if name.partition(".")[0].partition("_")[0] == "lab"]:
            del sys.modules[name]
