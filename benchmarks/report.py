"""The race's tables."""

import math
from collections.abc import Iterable, Mapping
from statistics import geometric_mean

from benchmarks.contest import NONE, Contest
from benchmarks.parallel_fits import ONE_THREAD
from benchmarks.timing import markdown, milliseconds

_HIGHEST_COUNTED = 5.0  # in the means of these jobs, so that one easy win cannot carry them
_CAPPED_JOBS = ("L1", "Path", "Large L1", "Large path", "Group lasso")
_LARGE_SETS = ("imdb", "flights", "tib_text", "unvotes", "places", "poets")
_PROBLEMS = {
    "Large L2": "imdb, flights and tib_text",
    "Large L1": "seven fits on five large sets",
    "Large path": "50 alphas, on four large sets",
    "Many classes, L1": "multinomial, on news20 and poets",
    "Cross-validation": "five folds, on imdb and RCV1 subsets; one is a lasso",
    "Group lasso": "fits and paths, on flights, adult and news20",
    "Two threads": "seven fits, where the peers get two as well",
    "Two workers": "imdb with L2, on Dask",
    "Whole job": "from a CSV file to written predictions, on flights and imdb",
    "L2": "RCV1 subsets, mushrooms, w8a, covtype",
    "L1": "RCV1 subsets, mushrooms, w8a, leukemia, movie_scale; two are lassos",
    "Path": "50 alphas, on RCV1 subsets, w8a and leukemia; two are lassos",
    "Many labels": "RCV1's 101 topics and bibtex's 159; also the squared hinge",
    "20 classes": "multinomial with the elastic net, on news20",
    "SVM": "the hinge, on RCV1 subsets, w8a and covtype",
    "SVR": "support vector regression on movie_scale",
    "Poisson": "numbers of insurance claims",
    "Tweedie and gamma": "the amounts of those claims",
    "Quantiles": "ames and adult, with L1 or L2",
    "Raw tables": "adult, ames and leukemia, dense and unscaled; three are ridge regressions",
    "Ridge": "those tables, with one generated target or 300",
    "Ridge search": "the same, in five folds, which `RidgeCV` does not need",
    "Multi-task lasso": "20 targets, on leukemia, RCV1 subsets and bibtex",
}
FROM_DISK = "From disk, over in memory"
_HEADLINES = {  # the README's rows
    "Large L2": "large L2 logistic regression",
    "Large L1": "large L1 logistic regression",
    "Large path": "a large path of 50 alphas",
    "Cross-validation": "cross-validation",
    "Many labels": "a hundred labels or more",
    "SVM": "the SVM",
    "Poisson": "Poisson regression",
    "Two threads": "one fit on two threads, with two for the peers",
    "Whole job": "a whole job, from a CSV file to predictions",
}


def by_job(contests: Iterable[Contest]) -> dict[str, list[Contest]]:
    jobs: dict[str, list[Contest]] = {}
    for contest in contests:
        jobs.setdefault(contest.job, []).append(contest)
    return jobs


def has_a_peer(contest: Contest) -> bool:
    """Not if all were missing, or failed before any limit."""
    return contest.fastest_peer[1] > 0


def is_large(contest: Contest) -> bool:
    return contest.name.split(",")[0] in _LARGE_SETS


def is_bound(contest: Contest) -> bool:
    return contest.fastest_peer[0] == NONE


def ratio_of(contest: Contest, column: str = "SAGA") -> float:
    """The fastest peer's time over ours; for a column of one thread, its own time over that of two."""
    if column.endswith(ONE_THREAD):
        return contest.ours[column] / contest.ours[column.removesuffix(ONE_THREAD)]
    return contest.fastest_peer[1] / contest.ours[column]


def _rounded(number: float) -> str:
    return f"{number:.{0 if number >= 9.95 else 1 if number >= 0.095 else 2}f}"


def _shown(contest: Contest, column: str = "SAGA") -> str:
    return ">" * (is_bound(contest) and not column.endswith(ONE_THREAD)) + _rounded(ratio_of(contest, column))


def _mean(contests: list[Contest], column: str = "SAGA") -> str:
    most = _HIGHEST_COUNTED if contests[0].job in _CAPPED_JOBS else math.inf
    mean = geometric_mean(min(ratio_of(contest, column), most) for contest in contests)
    return ">" * (all(map(is_bound, contests)) and not column.endswith(ONE_THREAD)) + _rounded(mean)


def _peers(contests: list[Contest]) -> str:
    """The programs that were fastest at some problem, or that were all given up."""
    fastest = (contest.peers if is_bound(contest) else contest.fastest_peer[:1] for contest in contests)
    programs = ("scikit-learn", "liblinear", "Snap ML", "dask-glm")  # these enter once for each of their solvers
    return ", ".join(
        dict.fromkeys(next(filter(name.startswith, programs), name) for names in fastest for name in names)
    )


def summary(contests: list[Contest]) -> str:
    """A row for each job."""
    rows = []
    for job, own in by_job(contests).items():
        ranked = sorted(own, key=ratio_of)
        cycle = _mean(own, "CSAGA") if "CSAGA" in own[0].ours else ""
        least, most = _shown(ranked[0]), _shown(ranked[-1])
        extremes = f"{least} to {most}" if least != most else ""
        rows.append([job, _PROBLEMS[job], f"**{_mean(own)}**", extremes, cycle, _peers(own)])
    return markdown(["job", "problems", "SAGA", "its range", "CSAGA", "beside"], rows)


def headline(contests: list[Contest], beside_itself: Mapping[str, list[float]]) -> str:
    jobs = by_job(contests)
    rows = [[title, _mean(jobs[job]), _peers(jobs[job])] for job, title in _HEADLINES.items() if job in jobs]
    if FROM_DISK in beside_itself:
        speed = _rounded(geometric_mean(beside_itself[FROM_DISK]))
        rows.append(["a fit from disk, of more than it may allocate", speed, "csaga in memory"])
    return markdown(["job", "times as fast", "beside"], rows)


def losses(contests: list[Contest]) -> str:
    """A row for each job in which a peer is faster at some problem, by more than the figures' last digit."""
    lost = by_job(contest for contest in contests if ratio_of(contest) < 0.95)
    rows = [
        [job, "; ".join(f"{own.name}: {_shown(own)}" for own in problems), _peers(problems), _longest(problems)]
        for job, problems in lost.items()
    ]
    return markdown(["job", "csaga's speed", "beside", "its longest time, in seconds"], rows)


def _longest(contests: list[Contest]) -> str:
    return f"{max(contest.ours['SAGA'] for contest in contests):.2g}"


def large_times(contests: list[Contest]) -> str:
    rows = []
    for own in contests:
        if is_large(own) and not own.losses and not own.job.startswith("Two"):
            peer = ">" * is_bound(own) + _rounded(own.fastest_peer[1])
            rows.append([own.job, own.name, _rounded(own.ours["SAGA"]), peer])
    return markdown(["job", "problem", "SAGA, s", "fastest peer, s"], rows)


def threads(contests: list[Contest]) -> str:
    rows = [
        [own.name, *(_shown(own, prefix + ONE_THREAD) for prefix in ("SAGA", "CSAGA"))]
        for own in by_job(contests).get("Two threads", [])
    ]
    return markdown(["two threads over one", "SAGA, with `lock_free=True`", "CSAGA"], rows)


def whole_jobs(contests: list[Contest]) -> str:
    jobs, rows = [contest for contest in contests if contest.losses], []
    for program in jobs[0].losses if jobs else ():
        cells = [f"{_rounded(float((own.ours | own.peers)[program]))}, {own.losses[program]:.3f}" for own in jobs]
        rows.append(["csaga" if program == "SAGA" else program, *cells])
    return markdown(["seconds, and held-out log loss", *(own.name for own in jobs)], rows)


def over_release(contests: list[Contest], released: list[Contest]) -> str:
    """The last release's time over today's, for the problems that it takes."""
    before, rows = {(own.job, own.name): own.ours["SAGA"] for own in released}, []
    for job, own in by_job(contest for contest in contests if (contest.job, contest.name) in before).items():
        speeds = sorted((before[job, each.name] / each.ours["SAGA"], each.name) for each in own)
        extremes = [f"{speed:.2f} ({name})" for speed, name in (speeds[0], speeds[-1])]
        rows.append([job, f"{geometric_mean(speed for speed, _ in speeds):.2f}", *extremes])
    return markdown(["speed over the last release's", "geometric mean", "least", "most"], rows)


def details(contests: list[Contest]) -> str:
    """A table for each job, with a row for each problem."""
    sections = []
    for job, own in by_job(contests).items():
        columns, rows = list(own[0].ours), []
        for contest in own:
            peer, taken = contest.fastest_peer
            cells = [f"{milliseconds(contest.ours[column])} ({_shown(contest, column)})" for column in columns]
            rows.append([contest.name, *cells, f"{milliseconds(taken)}, {peer}", contest.note])
        rows.append(["geometric mean", *(_mean(own, column) for column in columns), "", ""])
        sections.append(markdown([f"{job}, in ms", *columns, "fastest peer", "note"], rows))
    return "\n".join(sections)
