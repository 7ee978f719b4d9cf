"""Which rows of a list pass a filter, and where each stands among them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from klipsniff.columns import Array, python_values
from klipsniff.store.filters.filter import Filter
from klipsniff.web.listings import Json, Listing, Page, records

_ROWS_NEAR = 60_000


class _Tried(NamedTuple):
    before: int  # matches in the pages before it, those that a live bus has dropped included
    matches: int
    bits: Array | None  # None: all rows or none


class Matches:
    """It takes a bit for each row, and goes on from where it was when the list has grown."""

    def __init__(self, text: str) -> None:
        self.filter = Filter(where=[text] if text.strip() else [])
        self._tried: dict[int, _Tried] = {}  # by a page's first key
        self._listing = Listing((), [])
        self.stop = 0  # the position after the last match

    @property
    def start(self) -> int:
        """The position of the first match that is still there."""
        return next((each.before for each in self._tried.values()), self.stop)

    def update(self, listing: Listing) -> Iterator[None]:
        """It yields after each page, so that the caller can let others have their turn."""
        if mistake := self.filter.mistake(listing.fields, listing.names):
            raise mistake
        oldest = listing.pages[0].first_key if listing.pages else 0
        self._tried = {key: each for key, each in self._tried.items() if key >= oldest}
        for page in (each for each in listing.pages if each.count):
            if page.first_key not in self._tried:
                passes = self._passes(page, listing)
                count = page.count if passes is None else int(np.count_nonzero(passes))
                bits = np.packbits(passes) if passes is not None and 0 < count < page.count else None
                self._tried[page.first_key] = _Tried(self.stop, count, bits)
                self.stop += count
                yield
        self._listing = listing

    def _passes(self, page: Page, listing: Listing) -> Array | None:
        if not self.filter.where:
            return None
        if page.outline and not self.filter.may_pass(page.outline):
            return np.zeros(page.count, bool)
        return self.filter.passes(page.rows(), None, listing.fields)

    def pages(self) -> Iterator[tuple[Page, _Tried]]:
        return (
            (page, self._tried[page.first_key])
            for page in self._listing.pages
            if page.count and page.first_key in self._tried
        )

    def numbers(self, page: Page) -> Array:
        """Of its rows that pass."""
        _, count, bits = self._tried.get(page.first_key, _Tried(0, 0, None))
        return np.arange(count, dtype=np.intp) if bits is None else np.flatnonzero(np.unpackbits(bits))

    def window(self, start: int, count: int) -> list[Json]:
        found = []
        for page, (before, own, _) in self.pages():
            if own and before < start + count and before + own > start:
                found += _records(page, self.numbers(page)[max(start - before, 0) : start + count - before])
        return found

    def position(self, field: str, value: float) -> int:
        """Of the first match whose key, time or line is at least this; or else of the last."""
        for page, (before, count, _) in self.pages():
            last = {"key": page.first_key + page.count - 1, "time": page.times[1], "line": page.lines[1]}[field]
            if not count or not last >= value:
                continue
            numbers = self.numbers(page)
            values = page.first_key + numbers.astype(np.int64) if field == "key" else _numbers(page, numbers, field)
            if (values == value).any() or (values > value).any():
                return before + int((values == value if (values == value).any() else values > value).argmax())
        return max(self.stop - 1, self.start)


def near(listing: Listing, text: str, key: int, count: int) -> list[Json]:
    """The nearest rows on each side of one that pass a filter. It looks only so far."""
    filter = Filter(where=[text])
    pages = [
        each for each in listing.pages if each.first_key - _ROWS_NEAR <= key < each.first_key + each.count + _ROWS_NEAR
    ]
    middle = sum(each.first_key + each.count <= key for each in pages)
    found: list[Json] = []
    for way, side in ((-1, pages[: middle + 1][::-1]), (1, pages[middle:])):
        room = count
        for page in side:
            if room <= 0:
                break
            numbers = np.flatnonzero(filter.passes(page.rows(), None, listing.fields))
            numbers = (
                numbers[numbers < key - page.first_key][-room:]
                if way < 0
                else numbers[numbers >= key - page.first_key][:room]
            )
            found += _records(page, numbers)
            room -= len(numbers)
    return sorted(found, key=lambda row: row["key"])


def _numbers(page: Page, numbers: Array, field: str) -> Array:
    column = page.rows().take(numbers).column(field)
    return column if isinstance(column, np.ndarray) else np.array(python_values(column), np.float64)


def _records(page: Page, numbers: Array) -> list[Json]:
    own = records(page.rows().take(numbers)) if len(numbers) else []
    return [record | {"key": page.first_key + number} for record, number in zip(own, numbers.tolist(), strict=True)]
