"""The hidden folder in which an output is made. A killed run leaves its work to the next."""

import fcntl
import math
import os
import shutil
import tempfile
import time
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path

from quip_torch.cli.terminal import tell

# A run that is stopped sooner than this leaves nothing behind.
WORTH_KEEPING_SECONDS = 300
# Where an earlier output waits while it is replaced. A kill may leave its only copy there.
REPLACED = "old"


class Partial:
    """A new folder in `parent`. A lock on a file in it shows that its run is alive."""

    def __init__(self, parent: Path, target: Path) -> None:
        self._prefix = f".quip-partial-{zlib.crc32(bytes(target)):08x}-"
        self.path = Path(tempfile.mkdtemp(prefix=self._prefix, dir=parent))
        self._kept_from = math.inf
        self._opened = ExitStack()
        # Where locks do not work, it has no such file, and no other run touches it.
        with suppress(OSError):
            lock = self._opened.enter_context((self.path / "unlocked").open("w"))
            fcntl.flock(lock, fcntl.LOCK_EX)
            (self.path / "unlocked").rename(self.path / "lock")

    def work_folder(self, job: str) -> Path:
        """Empty, unless a dead run of that `job` has left its own. Dead runs' folders go."""
        work = self.path / job
        self._kept_from = time.monotonic() + WORTH_KEEPING_SECONDS
        for other in set(self.path.parent.glob(f"{self._prefix}*")) - {self.path}:
            with suppress(OSError):
                if other.lstat().st_uid != os.getuid() or (other / REPLACED).exists():
                    continue
                with (other / "lock").open("r+") as lock:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    if (other / job).exists() and not work.exists():
                        (other / job).rename(work)
                        self._kept_from = -math.inf
                        tell("Going on from a run that was stopped")
                shutil.rmtree(other)
        work.mkdir(exist_ok=True)
        return work

    def close(self, is_stopped: bool) -> None:
        self._opened.close()
        if is_stopped and time.monotonic() >= self._kept_from:
            with suppress(OSError):  # The terminal may have gone.
                tell(f"The same command goes on from here; otherwise delete {self.path}")
        else:
            shutil.rmtree(self.path, ignore_errors=True)  # NFS keeps a file that is still mapped.
