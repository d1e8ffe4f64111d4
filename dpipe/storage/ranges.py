"""Reading parts of a remote file."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dpipe.storage.location import Location


class RangeReader(io.RawIOBase):
    """A remote file that fetches only the pages read, each once, and a run of pages in one request."""

    PAGE = 1 << 17
    SMALL_FILE = 1 << 21  # bytes: one request for the whole is quicker than several for parts

    def __init__(self, location: Location, size: int) -> None:
        self.location, self.size, self.position = location, size, 0
        self.page = self.SMALL_FILE if size <= self.SMALL_FILE else self.PAGE
        self.pages: dict[int, bytes] = {}

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = int(offset) + (0, self.position, self.size)[whence]
        return self.position

    def read(self, count: int | None = -1) -> bytes:
        start = self.position
        end = self.size if count is None or count < 0 else min(start + int(count), self.size)
        if end <= start:
            return b""
        wanted = range(start // self.page, (end - 1) // self.page + 1)
        for first in wanted:
            if first not in self.pages:
                self._fetch(first, next((n for n in range(first, wanted.stop) if n in self.pages), wanted.stop))
        self.position, offset = end, wanted.start * self.page
        return b"".join(self.pages[n] for n in wanted)[start - offset : end - offset]

    def _fetch(self, first: int, stop: int) -> None:
        fs, path = self.location.fs, self.location.path
        start, end = first * self.page, min(stop * self.page, self.size)
        data = self.location.attempt(lambda: fs.cat_file(path, start=start, end=end))
        if len(data) == self.size:  # a server that ignores ranges sends it all
            first, stop = 0, (self.size - 1) // self.page + 1
        self.pages |= {n: data[(n - first) * self.page : (n - first + 1) * self.page] for n in range(first, stop)}
