"""The records of a text file, found by operations on all its bytes at once."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from degenopt._arrays import Indices, Mask, Vector
from degenopt._errors import InputError
from degenopt._nl.records import MALFORMED, UNTAGGED, Records, spans

_SPACE, _NEWLINE = b" \n"
_WIDTH = 8  # bytes in a 64-bit integer
_EACH_BYTE = 0x0101010101010101  # times a byte, that byte in each place
_IS_TAG = np.array([chr(code) not in "0123456789+-." for code in range(256)])


def text_records(path: Path, body: bytes, lines_before: int) -> Records:
    """One record to a line; comments and blank lines are skipped."""
    if b"#" in body:
        body = re.sub(rb"#[^\n]*", b" ", body)
    data = np.frombuffer(b"".join((b"\n", body, b"\n" * _WIDTH)), np.uint8)
    breaks = (data == _NEWLINE).nonzero()[0]
    if body[-1:].strip():  # without its line ending, 1.25 cannot be told from a cut-off 1.257
        raise InputError(
            f"{path}, line {lines_before + breaks.size - _WIDTH}: "
            "the file is cut off, or its last line needs a line ending"
        )
    edges = np.diff(data > _SPACE).nonzero()[0] + 1
    words, ends = edges[::2], edges[1::2]
    firsts = words.searchsorted(breaks)
    lines = (firsts[1:] > firsts[:-1]).nonzero()[0]
    firsts, counts = firsts[lines], np.diff(firsts)[lines]
    starts = words[firsts]

    tags = data[starts]
    is_tagged = _IS_TAG[tags]
    tags[~is_tagged] = UNTAGGED
    words[firsts] += is_tagged
    is_alone = words[firsts] == ends[firsts]
    offsets, counts, names = firsts + is_alone, counts - is_alone, {}
    for at in ((tags == ord("S")) & (counts > 1)).nonzero()[0].tolist():
        counts[at] -= 1
        name = offsets[at] + counts[at]
        names[at], ends[name] = data[words[name] : ends[name]].tobytes(), words[name]
    numbers, malformed = _numbers(data, words, ends)
    counts[firsts.searchsorted(malformed, "right") - 1] = MALFORMED

    def text(at: int) -> str:
        start = starts[at] - 1 + is_tagged[at] if at < lines.size else len(body)
        return body[start : start + 200].partition(b"\n")[0].strip().decode(errors="replace")

    def place(at: int) -> str:
        line = lines[at] + 1 if at < lines.size else body.rstrip().count(b"\n") + bool(body)
        return f"{path}, line {lines_before + line}"

    return Records(
        np.append(tags, np.uint8(UNTAGGED)),
        np.append(offsets, 0),
        np.append(counts, MALFORMED),
        numbers,
        names,
        place,
        text,
    )


def _numbers(data: Vector, starts: Indices, ends: Indices) -> tuple[Vector, list[int]]:
    """Each word as a number, with one more at the end; and the words that are none."""
    lengths, numbers = ends - starts, np.zeros(starts.size + 1)
    numbers[:-1], is_whole = _whole_numbers(data, starts, lengths)
    others = (~is_whole).nonzero()[0]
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
    overlapping = np.ndarray(data.size - _WIDTH + 1, "<u8", data, strides=(1,))
    digits = overlapping[starts] ^ (ord("0") * _EACH_BYTE)
    digits <<= (8 * (_WIDTH - np.minimum(lengths, _WIDTH))).astype(np.uint8)  # drops what follows
    is_whole = (((digits + 6 * _EACH_BYTE) | digits) & (0xF0 * _EACH_BYTE)) == 0
    for bits, mask in (8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0xFFFFFFFF):
        digits *= 10 ** (bits // 8) << bits | 1
        digits >>= bits
        digits &= mask
    return digits, (is_whole & (lengths <= _WIDTH)) | (lengths == 0)
