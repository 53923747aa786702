"""The records of a text file, found by operations on all its bytes at once."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from degenopt._arrays import Indices, Mask, Vector
from degenopt._errors import InputError
from degenopt._nl.records import MALFORMED, UNTAGGED, Records, spans

_SPACE, _NEWLINE = b" \n"
_WORD_BYTES = 8  # bytes in a 64-bit integer
_EACH_BYTE = 0x0101010101010101  # times a byte, that byte in each place
_PIECE = 2**17  # bytes that are scanned at once, so that their arrays stay in the cache
_MOST_NUMBERS = 100  # numbers on a line: more than any record has
# The tag, offset, count and number of the record that stands for the end.
_END: list[Vector] = [
    np.array([UNTAGGED], np.uint8),
    np.zeros(1, np.intp),
    np.array([MALFORMED], np.int8),
    np.zeros(1),
]
_IS_TAG = np.array([chr(code) not in "0123456789+-." for code in range(256)])


class _Scanned(NamedTuple):
    """The records of some whole lines, and the line that each is on, counted from 0."""

    tags: Vector
    offsets: Indices
    counts: Indices
    numbers: Vector
    names: dict[int, bytes]
    lines: Indices


def text_records(path: Path, body: bytes, lines_before: int) -> Records:
    """One record to a line; comments and blank lines are skipped."""
    if b"#" in body:
        body = re.sub(rb"#[^\n]*", b" ", body)
    if body[-1:].strip():  # without its line ending, 1.25 cannot be told from a cut-off 1.257
        line = lines_before + body.count(b"\n") + 1
        raise InputError(
            f"{path}, line {line}: the file is cut off, or its last line needs a line ending"
        )
    columns: tuple[list[Vector], ...] = [], [], [], []
    names, records, words, start = dict[int, bytes](), 0, 0, 0
    while start < len(body):
        stop = body.find(b"\n", start + _PIECE) + 1 or len(body)
        piece = _scanned(body[start:stop])
        for column, part in zip(
            columns, (piece.tags, piece.offsets + words, *piece[2:4]), strict=True
        ):
            column.append(part)
        names |= {records + at: name for at, name in piece.names.items()}
        records, words, start = records + piece.tags.size, words + piece.numbers.size, stop

    def line_of(at: int) -> int:
        """Only an error asks, so the lines are found again rather than kept."""
        return int(_scanned(body).lines[at]) + 1

    def text(at: int) -> str:
        line = body.split(b"\n", number := line_of(at))[number - 1].strip() if at < records else b""
        return line[bool(line and _IS_TAG[line[0]]) : 200].strip().decode(errors="replace")

    def place(at: int) -> str:
        line = line_of(at) if at < records else body.rstrip().count(b"\n") + bool(body)
        return f"{path}, line {lines_before + line}"

    tags, offsets, counts, numbers = (
        np.concatenate((*column, end)) for column, end in zip(columns, _END, strict=True)
    )
    return Records(tags, offsets, counts, numbers, names, place, text)


def _scanned(lines: bytes) -> _Scanned:
    data = np.frombuffer(b"".join((b"\n", lines, b"\n" * _WORD_BYTES)), np.uint8)
    is_ink = data > _SPACE
    edges = (is_ink[1:] != is_ink[:-1]).nonzero()[0] + 1
    words, ends = edges[::2].copy(), edges[1::2].copy()
    firsts = words.searchsorted((data == _NEWLINE).nonzero()[0])
    counts = firsts[1:] - firsts[:-1]
    filled = counts.nonzero()[0]
    firsts, counts = firsts[filled], counts[filled]

    starts = words[firsts]
    is_tagged = _IS_TAG[tags := data[starts]]
    tags *= is_tagged  # which leaves the others UNTAGGED
    words[firsts] = starts = starts + is_tagged
    is_alone = starts == ends[firsts]
    offsets, counts, names = firsts + is_alone, counts - is_alone, {}
    for at in ((tags == ord("S")) & (counts > 1)).nonzero()[0].tolist() if b"S" in lines else ():
        counts[at] -= 1
        name = offsets[at] + counts[at]
        names[at], ends[name] = data[words[name] : ends[name]].tobytes(), words[name]
    numbers, malformed = _numbers(data, words, ends)
    if malformed:
        counts[firsts.searchsorted(malformed, "right") - 1] = MALFORMED
    return _Scanned(
        tags, offsets, np.minimum(counts, _MOST_NUMBERS).astype(np.int8), numbers, names, filled
    )


def _numbers(data: Vector, starts: Indices, ends: Indices) -> tuple[Vector, list[int]]:
    """Each word as a number; and the words that are none."""
    digits, is_whole = _whole_numbers(data, starts, lengths := ends - starts)
    numbers, others = digits.astype(float), (~is_whole).nonzero()[0]
    text = data[spans(starts[others], lengths[others] + 1)].tobytes()
    with suppress(ValueError):
        if len(words := text.replace(b"_", b"?").split()) == others.size:
            numbers[others] = np.fromiter(map(float, words), float, others.size)
            return numbers, []
    malformed = []
    for at in others.tolist():
        try:  # Python alone reads 1_0 as 10
            numbers[at] = float(data[starts[at] : ends[at]].tobytes().replace(b"_", b"?"))
        except ValueError:
            malformed.append(at)
    return numbers, malformed


def _whole_numbers(data: Vector, starts: Indices, lengths: Indices) -> tuple[Vector, Mask]:
    """Most words are indices of up to eight digits, which one 64-bit integer holds as text.

    They are converted in place, by combining neighbouring digits, then pairs, then fours.
    """
    overlapping = np.ndarray(data.size - _WORD_BYTES + 1, "<u8", data, strides=(1,))
    digits = overlapping[starts] ^ (ord("0") * _EACH_BYTE)
    following = _WORD_BYTES - np.minimum(lengths, _WORD_BYTES)  # bytes, which the shift drops
    digits <<= (8 * following).astype(np.uint8)
    is_whole = (((digits + 6 * _EACH_BYTE) | digits) & (0xF0 * _EACH_BYTE)) == 0
    for bits, mask in (8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0xFFFFFFFF):
        digits *= 10 ** (bits // 8) << bits | 1
        digits >>= bits
        digits &= mask
    return digits, (is_whole & (lengths <= _WORD_BYTES)) | (lengths == 0)
