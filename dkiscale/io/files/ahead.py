"""Inflating a gzipped file on a second core, ahead of whatever will read it.

It starts before the numerical libraries are imported, so it imports none.
"""

import io
import queue
import threading
from pathlib import Path

from isal import igzip

_BLOCK_BYTES = 2**22


class InflatedAhead(io.RawIOBase):
    """The file's content, of which about `most` bytes wait in memory.

    Whatever is wrong with the file is raised by the read that comes to it.
    """

    def __init__(self, path: Path, most: int) -> None:
        self._blocks: queue.Queue[bytes | Exception] = queue.Queue(max(1, most // _BLOCK_BYTES))
        self._rest, self._ended = memoryview(b""), False
        self._thread = threading.Thread(target=self._inflate, args=(path,), daemon=True)
        self._thread.start()

    def _inflate(self, path: Path) -> None:
        try:
            with igzip.IGzipFile(path, "rb") as stream:
                while not self._ended and (block := stream.read(_BLOCK_BYTES)):
                    self._blocks.put(block)
            self._blocks.put(b"")
        except Exception as error:
            self._blocks.put(error)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        if not self._rest and not self._ended:
            block = self._blocks.get()
            if isinstance(block, Exception):
                self._ended = True
                raise block
            self._rest, self._ended = memoryview(block), not block
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count

    def close(self) -> None:
        self._ended, self._rest = True, memoryview(b"")
        while self._thread.is_alive() or not self._blocks.empty():
            if not self._blocks.empty():
                self._blocks.get()
            self._thread.join(0.001)
        super().close()
