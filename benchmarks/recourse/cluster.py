"""What a round of the decomposition sends to a Dask cluster, and how long it takes."""

import pickle
import time
from unittest.mock import patch

from pyomo_ddro.subproblems.remote import Remote


def measured(program, ball, workers):
    """Seconds in all and in the rounds; the rounds, the LPs, and the bytes out and back."""
    from distributed import Client, LocalCluster

    rounds, solve = [], Remote.solve

    def recorded(self, request, deadline):
        started = time.perf_counter()
        results = solve(self, request, deadline)
        seconds = time.perf_counter() - started
        sizes = (len(pickle.dumps(message)) for message in (request, results))
        rounds.append((seconds, 1, len(request.scenarios), *sizes))
        return results

    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None) as cluster,
        Client(cluster) as client,
        patch.object(Remote, "solve", recorded),
    ):
        client.run(lambda: (__import__("highspy").__name__, Remote.__name__))  # the imports
        started = time.perf_counter()
        program.solve(ball, executor=client)
        return time.perf_counter() - started, *map(sum, zip(*rounds, strict=True))
