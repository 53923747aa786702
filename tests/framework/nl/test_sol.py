"""Writing AMPL's solution files."""

import struct

import numpy as np
import pytest

from degenopt import InputError, read_nl
from degenopt._cli.points import read_point
from degenopt._nl.sol import read_sol
from support import WORKSHOP

DUALS, POINT = [-1.0, -2.0, -3.0, -4.0], [5.0, 6.0, 7.0]
HEADS = {"none": [], "plain": [3, 1, 1, 0], "tolerance": [5, 1, 3, 0], "six": [6, 1, 1, 0, 4, 9, 0]}


def as_text(head):
    counts = ["Options", *head, 4, 4, 3, 3, *[1e-7] * (head == HEADS["tolerance"])] if head else []
    return "\n".join(
        map(str, ["peer: fine", "", *counts, *DUALS, *POINT, "objno 0 0", ""])
    ).encode()


def as_binary(head, order):
    """The tolerance lies within its record, but is not counted in that one's length."""

    def framed(content, extra=b""):
        frame = struct.pack(f"{order}i", len(content))
        return frame + content + extra + frame

    numbers = struct.pack(f"{order}{len(head) + 4}i", *head, 4, 4, 3, 3)
    tolerance = struct.pack(f"{order}d", 1e-7) * (head == HEADS["tolerance"])
    options = framed(b"Options" + numbers, tolerance) if head else b""
    values = (framed(np.array(it, f"{order}f8").tobytes()) for it in (DUALS, POINT))
    return b"".join([*map(framed, (b"binary", b"peer: fine", b"")), options, *values])


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize(
    "write", [as_text, lambda it: as_binary(it, "<"), lambda it: as_binary(it, ">")]
)
def test_the_sol_files_of_ampls_library(head, write, tmp_path):
    (path := tmp_path / "peer.sol").write_bytes(data := write(HEADS[head]))
    x, multipliers = read_sol(path, problem := read_nl(WORKSHOP))
    assert (x.tolist(), (-multipliers).tolist()) == (POINT, DUALS)
    if HEADS[head] or write is not as_text:  # without the counts, a cut cannot be told
        path.write_bytes(data[:-20])
        with pytest.raises(InputError, match="not a whole"):
            read_sol(path, problem)


def test_a_sol_file_may_have_a_message_in_any_code_page_and_a_name_in_capitals(tmp_path):
    content = "gelöst\n\nOptions\n3\n1\n1\n0\n4\n0\n3\n3\n1.5\n2\n-3\nobjno 0 0\n"
    (path := tmp_path / "PEER.SOL").write_bytes(content.encode("cp1252"))
    assert read_point(path, read_nl(WORKSHOP))[0].tolist() == [1.5, 2, -3]
