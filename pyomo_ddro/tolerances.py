"""The tolerances that several modules share. One that a single module uses stands at its top."""

#: What "optimal" promises, relative to the objective's size.
PROMISE = 1e-6
#: What the verifier allows. The margin below the promise covers errors in its estimate of the gap.
OPTIMALITY = 3e-7
#: How far a constraint may be broken, relative to its terms: a little over solvers' own 1e-7.
FEASIBILITY = 2e-7
#: What rounding can do to a sum, relative to its terms: some fifty times a float's precision.
ROUNDING = 1e-14
#: Two numbers this near, relative to their size, are one that was computed in two ways.
SAME = 1e-12
#: The tolerance that solvers get, on a scaled program. It leaves the verifier a hundredfold margin.
SOLVER_TOLERANCE = 1e-9
#: A variable that must lie further than this from 0 has an offset, as a timestamp has. Below it,
#: a relative tolerance is about as fine as a solver's absolute one.
OFFSET = 1e5
#: A limit this large means "no limit", as it does to IPOPT. Modellers write 1e20, as for HiGHS.
NO_LIMIT = 1e19
