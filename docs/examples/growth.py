"""Time and memory against size: growth.py MODEL.nl... or, for a built-in chain, growth.py N..."""

import multiprocessing
import resource
import sys
import time

import casadi as ca

import degenopt


def chain(n):
    x = ca.SX.sym("x", n)
    rows = ca.vertcat(x - 1, ca.exp(x - 1) - 1, x[:-1] + x[1:] - 3)
    return degenopt.from_casadi({"x": x, "f": ca.sumsqr(x - 2), "g": rows}, ubg=0)


def measure(source):
    began = time.perf_counter()
    problem = chain(int(source)) if source.isdigit() else degenopt.read_nl(source)
    reading = time.perf_counter() - began
    result = degenopt.solve(problem)
    unit = 1e9 if sys.platform == "darwin" else 1e6
    return (
        f"{problem.n} variables: read in {reading:.1f} s; {result.status} after "
        f"{result.iterations} iterations of {result.seconds / result.iterations:.3f} s; "
        f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit:.2f} GB"
    )


if __name__ == "__main__":
    with multiprocessing.Pool(1, maxtasksperchild=1) as pool:  # a process each, for its memory
        print(*pool.map(measure, sys.argv[1:], chunksize=1), sep="\n")
