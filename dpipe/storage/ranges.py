"""Reading parts of a remote file."""

import io
from collections.abc import Callable
from typing import Any


class RangeReader(io.RawIOBase):
    """A remote file that fetches only the pages read, and a run of pages in one request."""

    PAGE = 1 << 17
    SMALL_FILE = 1 << 21  # bytes: one request for the whole is quicker than several for parts
    KEPT_BYTES = 1 << 24  # of the pages last read: a day of ERA5's levels is a file of over a gigabyte

    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        """`fetch` gets the bytes from a start up to an end."""
        self.fetch, self.size, self.position = fetch, size, 0
        self.page = self.SMALL_FILE if size <= self.SMALL_FILE else self.PAGE
        self.pages: dict[int, bytes] = {}  # the last read comes last
        self.is_whole = False

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = int(offset) + (0, self.position, self.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def read(self, count: int | None = -1) -> bytes:
        start = self.position
        end = self.size if count is None or count < 0 else min(start + int(count), self.size)
        if end <= start:
            return b""
        wanted = range(start // self.page, (end - 1) // self.page + 1)
        for first in wanted:
            if first not in self.pages:
                self._fetch(first, next((n for n in range(first, wanted.stop) if n in self.pages), wanted.stop))
            self.pages[first] = self.pages.pop(first)
        self.position, offset = end, wanted.start * self.page
        data = b"".join(self.pages[n] for n in wanted)[start - offset : end - offset]
        while len(self.pages) * self.page > self.KEPT_BYTES and not self.is_whole:
            del self.pages[next(iter(self.pages))]
        return data

    def _fetch(self, first: int, stop: int) -> None:
        data = self.fetch(first * self.page, min(stop * self.page, self.size))
        if len(data) == self.size:  # a server that ignores ranges sends it all, and would do so again
            first = 0
            stop = (self.size - 1) // self.page + 1
            self.is_whole = True
        self.pages |= {n: data[(n - first) * self.page : (n - first + 1) * self.page] for n in range(first, stop)}
