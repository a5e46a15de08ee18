"""Inflating a gzipped file on a second core, ahead of whatever will read it.

It starts before the numerical libraries are imported, so it imports none.
"""

import io
import queue
import threading
from pathlib import Path

from isal import igzip

_BLOCK_BYTES = 2**22


class InflatedAhead(io.BufferedIOBase):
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

    def _next(self, most: int) -> memoryview:
        if not self._rest and not self._ended:
            block = self._blocks.get()
            if isinstance(block, Exception):
                self._ended = True
                raise block
            self._rest, self._ended = memoryview(block), not block
        piece, self._rest = self._rest[:most], self._rest[most:]
        return piece

    def read(self, size: int) -> memoryview | bytes:  # type: ignore[override]
        """So many bytes, or all that are left. They are copied only if they span two blocks."""
        pieces = []
        while size and (piece := self._next(size)):
            pieces.append(piece)
            size -= len(piece)
        return pieces[0] if len(pieces) == 1 else b"".join(pieces)

    def close(self) -> None:
        self._ended, self._rest = True, memoryview(b"")
        while self._thread.is_alive() or not self._blocks.empty():
            if not self._blocks.empty():
                self._blocks.get()
            self._thread.join(0.001)
        super().close()
