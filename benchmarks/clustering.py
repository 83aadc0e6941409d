"""The speed of `ClusteringCoreset` in memory, on one thread, and the size of its compact form."""

from functools import cache, reduce

import numpy as np
from numpy.typing import NDArray

import corestream as cs
from benchmarks.data import true_cost, unequal_clusters
from benchmarks.harness import main, report, timed

ROWS, K, SIZE = 2_000_000, 50, 10_000

Table = NDArray[np.floating]


@cache
def base_case() -> tuple[Table, Table, NDArray[np.intp]]:
    return unequal_clusters(ROWS)


def update(rows: Table, k: int = K, z: float = 2, size: int = SIZE, seed: int = 0) -> cs.ClusteringCoreset:
    return cs.ClusteringCoreset(k, z, size=size, seed=seed).update(rows)


def kmeans() -> None:
    """Update and solve against scikit-learn's KMeans at its defaults, on five tables."""
    from sklearn.cluster import KMeans

    for seed in range(5):
        rows, planted, _ = unequal_clusters(ROWS, seed=seed)
        best = true_cost(rows, planted)
        ours, solution = timed(lambda rows=rows, seed=seed: update(rows, seed=seed).solve())
        theirs, model = timed(lambda rows=rows, seed=seed: KMeans(K, random_state=seed).fit(rows), repeats=1)
        report(
            f"seed {seed}: KMeans / update and solve",
            theirs / ours,
            at_least=20,
            note=f"{theirs:.1f} s, {ours:.2f} s",
        )
        note = f"KMeans: {true_cost(rows, model.cluster_centers_) / best:.3f}"
        report(
            f"seed {seed}: cost / planted cost",
            true_cost(rows, solution.centers) / best,
            at_most=1.02,
            note=note,
        )


def minibatch() -> None:
    from sklearn.cluster import MiniBatchKMeans

    rows = base_case()[0]
    blocks = [rows[start : start + 8192] for start in range(0, len(rows), 8192)]

    def one_pass() -> None:
        model = MiniBatchKMeans(K, random_state=0, compute_labels=False)
        for block in blocks:
            model.partial_fit(block)

    def in_blocks() -> None:
        summary = cs.ClusteringCoreset(K, size=SIZE)
        for block in blocks:
            summary.update(block)

    theirs = timed(one_pass)[0]
    ours = timed(lambda: update(rows))[0]
    report("update / MiniBatchKMeans pass", ours / theirs, at_most=0.7, note=f"{ours:.2f} s, {theirs:.2f} s")
    report("the same, with our rows in blocks of 8,192 too", timed(in_blocks)[0] / theirs)


def variants() -> None:
    """Other powers, orders and widths, against the base case."""
    rows, _, labels = base_case()
    in_order = rows[np.argsort(labels, kind="stable")]
    base, whole = timed(lambda: update(rows))[0], timed(lambda: update(rows).solve())[0]
    for name, work in (("k-median", lambda: update(rows, z=1)), ("sorted input", lambda: update(in_order))):
        report(f"{name} / base case, update", timed(work)[0] / base, at_most=1.5)
        report(
            f"{name} / base case, update and solve",
            timed(lambda work=work: work().solve())[0] / whole,
            at_most=1.5,
        )
    wide = unequal_clusters(ROWS, d=768)[0]
    ratio = timed(lambda: update(wide), repeats=2)[0] / wide.size / (base / rows.size)
    report("time for each entry, d = 768 / d = 50", ratio, at_most=1)
    blob = np.random.default_rng(0).standard_normal(rows.shape, np.float32)
    report("one Gaussian / base case, update", timed(lambda: update(blob))[0] / base)


def many_clusters() -> None:
    """k = 1,000 against k = 50 on 20 million rows, with 50 clusters in the data and with 1,000."""
    few = 0.0
    for planted in (50, 1000):
        rows = unequal_clusters(10 * ROWS, k=planted)[0]
        few = few or timed(lambda rows=rows: update(rows, size=40_000), repeats=2)[0]
        many = timed(lambda rows=rows: update(rows, k=1000, size=40_000), repeats=2)[0]
        report(
            f"k = 1,000 on {planted:,} clusters / k = 50",
            many / few,
            at_most=4,
            note=f"{many:.2f} s, {few:.2f} s",
        )
        del rows


def merging() -> None:
    """What an engine pays for each task's summary."""
    template, shards = cs.ClusteringCoreset(K, size=SIZE), np.array_split(base_case()[0], 8)
    saved = [cs.dumps(template.spawn(at).update(rows)) for at, rows in enumerate(shards)]
    seconds = timed(lambda: reduce(cs.ClusteringCoreset.merge, map(cs.loads, saved)))[0]
    report("MB of a shard's summary", np.mean([len(one) for one in saved]) / 1e6)
    report("ms to load and merge one", 1000 * seconds / (len(saved) - 1))


def compact() -> None:
    rows, planted, _ = unequal_clusters(51 * 20_000, k=20, decay=5)
    rows = rows.astype(np.float64)
    summary = update(rows, k=20, size=4000)
    data = cs.dumps(summary, compact=True)
    report("compact bytes / float64 rows", len(data) / (4000 * 50 * 8), at_most=0.2)
    moves = [
        cs.loads(data).cost(c).value / summary.cost(c).value - 1 for c in (planted, planted[:5], rows[:20])
    ]
    report("change of a cost, %", 100 * np.abs(moves).max(), at_most=0.5)

    summary, sizes, drifts = summary.spawn("rounds"), [], []
    for ids in np.array_split(np.arange(len(rows)), 51):
        data = cs.dumps(summary.merge(summary.spawn(int(ids[0])).update(rows[ids], ids=ids)), compact=True)
        summary = cs.loads(data)
        coreset = summary.coreset()
        sizes.append(len(data))
        drifts.append(np.linalg.norm(coreset.rows - rows[coreset.ids], axis=1).mean())
    report("bytes after fifty rounds / at first", sizes[-1] / sizes[0], at_most=1)
    report(
        "distance from the originals after fifty rounds / at first",
        drifts[-1] / drifts[0],
        note=f"at most {max(drifts) / drifts[0]:.3f} on the way",
    )


if __name__ == "__main__":
    main(kmeans, minibatch, variants, many_clusters, merging, compact)
