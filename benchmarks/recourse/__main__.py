"""Time two-stage programs: python -m benchmarks.recourse FOLDER [PART ...]. For Linux."""

import gc
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import pyomo_ddro as ddro
from benchmarks.recourse import cluster, extensive, in_pyomo, shapes
from benchmarks.speed.data import Set
from benchmarks.speed.ours import ball
from benchmarks.speed.table import command_line, run_parts, show
from benchmarks.speed.timing import measure, side_by_side

CVAR, L2 = Set("DR", 9), Set("L2", 0.5)
LARGE = ("20term", "storm", "ssn")


def read(arguments, name, samples):
    return ddro.read_smps(arguments.folder / name, samples=samples, seed=arguments.seed)


def solve(program, ambiguity=CVAR, **options):
    return program.solve(ball(ambiguity), **options).objective


def against_extensive(work, mine, tree, ambiguity, arguments):
    """The peer runs once with each solver, and the second only for as long as the first took."""
    solvers = ["Clarabel", "HiGHS"] if ambiguity.kind == "DR" else ["Clarabel"]
    solvers = ["HiGHS"] if tree.first_stage_columns().integer.any() else solvers
    (ran,), best, name = side_by_side([mine], arguments.repeats), None, solvers[0]
    for solver in solvers:
        theirs = partial(extensive.solve, tree, *ambiguity, solver.upper())
        if peer := measure(theirs, best.seconds if best else arguments.patience):
            best, name = min((peer, solver), (best or peer, name), key=lambda pair: pair[0].seconds)
    note = "" if best else f"no answer in {arguments.patience} s"
    show(f"{work}, {ambiguity}", ran, f"CVXPY, {name}", best, note)


def public(arguments, ambiguity=CVAR):
    for name, count in [("lands", 10_000)] + [(name, 1000) for name in LARGE]:
        program = read(arguments, name, count)
        mine, tree = partial(solve, program, ambiguity), program._scenarios
        against_extensive(f"{name}, {count:,}", mine, tree, ambiguity, arguments)


def public_l2(arguments):
    public(arguments, L2)


def growth(arguments):
    for name, few, many in (("lands", 10_000, None), ("storm", 1000, 10_000)):
        programs = [read(arguments, name, count) for count in (few, many)]
        small, large = side_by_side([partial(solve, p) for p in programs], arguments.repeats)
        note = (
            f"{large.seconds / small.seconds:.3g}× the time of {few:,}; {large.peak / 1e9:.2f} GB"
        )
        show(f"{name}, {len(programs[1].names):,}", large, note=note)


def workers(arguments):
    for name, count in (("ssn", 1000), ("storm", 1000)):
        work = partial(solve, read(arguments, name, count))
        two, one = side_by_side([partial(work, workers=2), work], arguments.repeats)
        show(f"{name}, {count:,}, 2 workers", two, "1 worker", one)


def dask(arguments):
    for size in (1, 2):
        program = read(arguments, "ssn", 1000)
        seconds, waited, rounds, lps, out, back = cluster.measured(program, ball(CVAR), size)
        note = f"{waited:.3g} s in {rounds} rounds of {lps / rounds:.0f} LPs, "
        note += f"{out / rounds / 1e3:.1f} kB out and {back / rounds / 1e3:.0f} kB back"
        print(f"| ssn, 1,000, Dask with {size} | {seconds:.3g} | | | | {note} |", flush=True)


def sweeps(arguments):
    program = read(arguments, "20term", 1000)

    def swept(radii):
        assert all(row.status == "optimal" for row in ddro.sweep(program, radii, ball=ball(CVAR)))

    for low, high in ((5, 14), (1, 19)):
        both = partial(swept, np.linspace(low, high, 10)), partial(solve, program)
        ran, one = side_by_side(both, arguments.repeats)
        note = f"{ran.seconds / one.seconds:.2g}× one solve"
        show(f"20term, 1,000, 10 radii from {low} to {high}", ran, note=note)


def plain(arguments):
    """The model with its costs is built beforehand, on both sides."""
    for name in ("lands", *LARGE):
        tree = read(arguments, name, 100)._scenarios
        model = in_pyomo.indexed(tree)
        contenders = [partial(in_pyomo.ours, model, ball(CVAR))]
        contenders += [partial(in_pyomo.cvar_by_hand, model, how) for how in ("simplex", "ipm")]
        ran, *peers = side_by_side(contenders, arguments.repeats, rehearse=False)
        peer = min(filter(None, peers), key=lambda run: run.seconds)
        show(f"{name}, 100, in Pyomo, {CVAR}", ran, "Pyomo by hand, HiGHS", peer)
        mine = partial(in_pyomo.ours, model, ball(L2))
        (ran,) = side_by_side([mine], arguments.repeats, rehearse=False)
        peer = measure(partial(extensive.solve, tree, *L2, "CLARABEL"), arguments.patience)
        show(f"{name}, 100, in Pyomo, {L2}", ran, "CVXPY on matrices, Clarabel", peer)


def networks(arguments):
    for shape in shapes.SHAPES:
        tree = shapes.network(shape, 1000, arguments.seed)
        mine = partial(solve, ddro.StochasticProgram._of(tree))
        against_extensive(f"Network, {shape}, 1,000", mine, tree, CVAR, arguments)


def farmer(arguments):
    for count, crops in ((1000, 3), (1000, 30)):
        example = in_pyomo.farmer(count, crops)
        sides = (in_pyomo.farmer_by_us, in_pyomo.farmer_by_mpisppy)
        ran, peer = side_by_side([partial(side, *example) for side in sides], arguments.repeats)
        show(f"Farmer, {crops} crops, {count:,}, {CVAR}", ran, "mpi-sppy, HiGHS", peer)


def load_everything(arguments):
    """Small runs of each, so that no timed run imports anything."""
    for count in (5, 2000):
        program = read(arguments, "lands", count)
        for ambiguity in (CVAR, L2):
            solve(program, ambiguity)
    tree = read(arguments, "lands", 5)._scenarios
    for solver in ("CLARABEL", "HIGHS"):
        extensive.solve(tree, *CVAR, solver)
    in_pyomo.ours(in_pyomo.indexed(tree), ball(CVAR))
    __import__("pyomo.contrib.appsi.solvers.highs")
    gc.freeze()


def main():
    parts = (public, public_l2, growth, workers, dask, sweeps, plain, networks, farmer)
    parser = command_line(__doc__, parts, folder={"type": Path, "help": "holds the SMPS files"})
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--patience", type=int, default=900, help="seconds for a peer")
    with threadpool_limits(1):
        run_parts(parser, parts, load_everything)


if __name__ == "__main__":
    main()
