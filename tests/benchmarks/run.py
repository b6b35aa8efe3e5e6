"""Time each workload beside its peers: `python -m tests.benchmarks.run [WORKLOAD ...]`.

The peers' scripts are in ../shared/peers. HESIMSTATS_RSCRIPT names an Rscript that has hesim,
flexsurv, msm, maicplus and rpsftm, and HESIMSTATS_PEER_PYTHON a Python that has heormodel,
lifelines and numba.
HESIMSTATS_SIMD=avx2 chooses the instruction set. `variants` and `more_variants` each name a group.
"""

import json
import os
import statistics
import subprocess
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path

from hesimstats._kernels.vector import instruction_set
from tests.benchmarks.models import SHARED

REPEATS = 3
RSCRIPT = os.environ.get("HESIMSTATS_RSCRIPT", "Rscript")
PEER_PYTHON = os.environ.get("HESIMSTATS_PEER_PYTHON", sys.executable)
PEERS = {
    "R": [RSCRIPT, SHARED / "peers" / "workloads.R"],
    "Python": [PEER_PYTHON, SHARED / "peers" / "workloads.py"],
}
# Workload: any ratio to reach, and the draws from which each peer's time is scaled to 1,000.
RACES = {
    "individual": (55, {"R": 1000, "Python": 1000}),
    "realistic": (12, {"R": 1000}),
    "appraisal_individual": (None, {"R": 1000}),
    "risk_equations": (3, {"Python": 100}),
    "six_state_weibull": (45, {"R": 1000}),
    "six_state_spline": (200, {"R": 100}),
    "partitioned": (250, {"R": 1000}),
    "appraisal": (5, {"R": 1000}),
    "cohort": (120, {"R": 1000, "Python": 1000}),
    "bootstrap": (70, {"R": 200, "Python": 20}),
    "maic_bootstrap": (10, {"R": 1000}),
    "rpsftm_bootstrap": (10, {"R": 1000}),
    "fit_seven": (18, {"R": 1000}),
    "panel": (15, {"R": 1000}),
    "cav_misclassified": (10, {"R": 1000}),
    "cox_100k": (None, {"R": 1000}),
    "cea": (30, {"R": 1000, "Python": 1000}),
}
# These peers have scripts of their own, each of which prints the seconds that the whole workload
# takes. Of several, the fastest counts.
RISK_EQUATIONS = [PEER_PYTHON, SHARED / "peers" / "risk_equations.py"]
CAV = [Path(__file__).with_name("cav_misclassified.R"), SHARED / "data" / "cav.csv"]
ADJUSTMENT = [sys.executable, "-m", "tests.benchmarks.adjustment"]
SCRIPTS = {
    "risk_equations": [[*RISK_EQUATIONS, "numpy"], [*RISK_EQUATIONS, "numba"]],
    "cox_100k": [[sys.executable, "-m", "tests.benchmarks.cox"]],
    "cav_misclassified": [[RSCRIPT, *CAV]],
    "maic_bootstrap": [[*ADJUSTMENT, "maic_bootstrap"]],
    "rpsftm_bootstrap": [[*ADJUSTMENT, "rpsftm_bootstrap"]],
}
# These race against a plainer workload of the peers, and share its runs.
PEER_WORKLOAD = {
    "realistic": "individual",
    "appraisal_individual": "individual",
    "appraisal": "partitioned",
}
# Variant: its change, and the most that it may cost as a multiple of the unchanged model.
VARIANTS = {
    "age_utility": ("age-adjusted utility", 4),
    "wane": ("waning from 2 to 5 years", 8),
    "floor": ("both deaths floored by a life table", 5),
    "during_stable": ("drug cost under during, in Stable", 4),
    "during_alive": ("drug cost under during, while alive", 4),
    "given_age": ("age updated on entry", 3),
    "cure": ("a cured fraction", 3),
    "splice": ("a splice at 3 years", 3),
    "stopped_ratio": ("a ratio that stops at 2 years", 3),
    "smooth_ratio": ("a smooth ratio", 15),
}
COHORT_FLOOR = {"cohort_floor": ("weekly cohort: death floored", 5)}
MORE_VARIANTS = {
    "own_family": ("a user's own family", None),
    "spline_of_age": ("bs(age), updated on entry", None),
    "age_band_ratio": ("a ratio by age band", None),
    "utility_norms": ("utility from a table of norms", None),
    "later_wane": ("waning on death after progression", None),
    "doses": ("doses under during", None),
    "mixed_floor": ("both deaths floored, sexes mixed", None),
    "ratio_on_floor": ("a hazard ratio written after a floor", None),
    "wane_on_floor": ("waning written after a floor", None),
    "gengamma": ("a generalised gamma", None),
    "lognormal_wane": ("a log-normal with waning", None),
    "gengamma_wane": ("a generalised gamma with waning", None),
    "lognormal_smooth": ("a log-normal with a smooth ratio", None),
    "own_family_wane": ("waning of a user's own family", None),
    "during_by_age": ("during while alive, by age, with no stop", None),
    "during_on_floor": ("during in Stable, floored, with no stop", None),
    "two_clock_utility": ("a smooth utility on two clocks", None),
    "cohort_wane": ("weekly cohort: waning", None),
    "cohort_plus": ("weekly cohort: plus a life table", None),
    "cohort_smooth_ratio": ("weekly cohort: a smooth ratio", None),
    "cohort_competing": ("weekly cohort: two curves, one floored", None),
}
CHANGES = VARIANTS | COHORT_FLOOR | MORE_VARIANTS
GROUPS = {"variants": VARIANTS, "more_variants": MORE_VARIANTS}
# Workload: what it shows, the workload it is compared with, and the most that it may cost.
GROWTH = {
    "individual_draws": ("individual, 10 x draws", "individual_totals", 12),
    "individual_patients": ("individual, 10 x patients", "individual_totals", 12),
    "cohort_draws": ("cohort, 10 x draws", "cohort", 12),
    "cohort_patients": ("cohort, 10 x patients", "cohort", 12),
    "cohort_cycles": ("cohort, 10 x cycles", "cohort", 12),
    "partitioned_draws": ("partitioned, 10 x draws", "partitioned", 12),
    "partitioned_cycles": ("partitioned, 10 x cycles", "partitioned", 12),
    "tornado": ("tornado of 100 parameters / 200-draw PSA", "psa_200", 2),
}
# Problem of posteriors.py: the ratio to emcee to reach.
POSTERIORS = {"sick_sicker": 10, "cure": 10}
THREADS = {
    "individual_threads": ("individual, 10,000 draws", "individual_draws"),
    "individual_huge_threads": ("individual, 10,000 draws x 10,000 patients", "individual_huge"),
    "loops_threads": ("two copies of a plain loop", "loops"),
}
MEMORY = {
    "individual_huge": ("10,000 draws x 3 x 10,000 patients", 500),
    "weekly_20_states": ("20 states, weekly for 40 years, 1,000 draws", 1000),
    "million_rows": ("Weibull fit, 1,000,000 rows x 10 covariates", 1500),
}
# Workload: the most seconds, formulas and MB that it may take.
FILES = {"submission_workbook": (10, 200_000, 5)}


class Bench:
    def __init__(self):
        self.runs = defaultdict(list)
        self.absent = {}

    def ours(self, name):
        command = [sys.executable, "-m", "tests.benchmarks.workloads", name]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
        self.runs[name].append(json.loads(done.stdout.splitlines()[-1]))

    def peer(self, peer, name, draws):
        scale = 1 if name in SCRIPTS else 1000 / draws
        try:
            commands = SCRIPTS.get(name, [[*PEERS[peer], name, str(draws)]])
            runs = [subprocess.run(x, capture_output=True, text=True, check=True) for x in commands]
        except OSError as error:
            self.absent[peer] = str(error)
        except subprocess.CalledProcessError as error:
            lines = [line for line in error.stderr.splitlines() if line != "Execution halted"]
            self.absent[peer] = lines[-1].strip() if lines else "it failed"
        else:
            seconds = min(json.loads(run.stdout.splitlines()[-1])["seconds"] for run in runs)
            self.runs[name, peer].append({"seconds": seconds * scale})

    def seconds(self, key):
        return statistics.median(run["seconds"] for run in self.runs[key])

    def megabytes(self, name):
        return max(run["mb"] for run in self.runs[name])

    def races(self, names):
        """Yield a row for each workload. Those that share a peer's runs take turns with it."""
        heats = defaultdict(list)
        for name in names:
            heats[PEER_WORKLOAD.get(name, name)].append(name)
        for workload, heat in heats.items():
            if workload.startswith(("six_state", "cav", "risk")) and not (SHARED / "data").is_dir():
                yield row(workload, "skipped: needs ../shared/data")
                continue
            peers = {peer: draws for name in heat for peer, draws in RACES[name][1].items()}
            for _ in range(REPEATS):
                for name in heat:
                    self.ours(name)
                for peer, draws in peers.items():
                    self.peer(peer, workload, draws)
            for name in heat:
                yield self.standing(name, workload)

    def standing(self, name, workload):
        target, peers = RACES[name]
        theirs = {p: self.seconds((workload, p)) for p in peers if self.runs[workload, p]}
        ours = self.seconds(name)
        cells = [
            f"{theirs[p]:.2f}" if p in theirs else "absent" if p in peers else "" for p in PEERS
        ]
        ratio = min(theirs.values()) / ours if theirs else None
        outcome = ""
        if target:
            outcome = verdict(ratio >= target) if len(theirs) == len(peers) else "unknown"
        return row(
            name,
            f"{ours:.3f}",
            *cells,
            f"{ratio:.1f}x" if ratio else "",
            f"{target}x" if target else "",
            f"{self.megabytes(name):.0f}",
            outcome,
        )

    def ratio(self, name, other):
        for _ in range(REPEATS):
            self.ours(other)
            self.ours(name)
        ours, theirs = (
            statistics.median(run["seconds"] for run in self.runs[key][-REPEATS:])
            for key in (name, other)
        )
        return ours, theirs

    def growth(self, name):
        label, other, most = GROWTH[name]
        ours, theirs = self.ratio(name, other)
        return row(
            label,
            f"{ours:.3f}",
            f"{theirs:.3f}",
            f"{ours / theirs:.1f}x",
            f"{most}x",
            verdict(ours <= most * theirs),
        )

    def threads(self, name):
        label, other = THREADS[name]
        two, one = self.ratio(name, other)
        return row(label, f"{one:.3f}", f"{two:.3f}", f"{one / two:.2f}x")

    def memory(self, name):
        label, most = MEMORY[name]
        self.ours(name)
        peak = self.megabytes(name)
        return row(label, f"{self.seconds(name):.2f}", f"{peak:.0f}", most, verdict(peak < most))

    def file(self, name):
        self.ours(name)
        run = self.runs[name][-1]
        found = run["seconds"], run["formulas"], run["file_mb"]
        met = all(x <= most for x, most in zip(found, FILES[name], strict=True))
        cells = f"{found[0]:.1f}", f"{found[1]:,}", f"{found[2]:.2f}", run["longest"]
        return row(name, *cells, verdict(met))


def changes(names):
    """Yield a row for each variant, as one process times them."""
    command = [sys.executable, "-m", "tests.benchmarks.variants", *names]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            found = json.loads(line)
            label, most = CHANGES[found["name"]]
            ratio = found["seconds"] / found["unchanged"]
            limit = [f"{most}x", verdict(ratio <= most)] if most else []
            seconds = (f"{found[key]:.3f}" for key in ("seconds", "unchanged"))
            yield row(label, *seconds, f"{ratio:.1f}x", *limit)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)


def posteriors(names):
    """Yield a row for each posterior, and each size of emcee's ensemble."""
    for name in names:
        command = [sys.executable, "-m", "tests.benchmarks.posteriors", name]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
        for found in map(json.loads, done.stdout.splitlines()):
            label, ours = f"{name}, {found['walkers']} walkers", f"{found['ours']:,.0f}"
            if found["emcee"] is None:
                yield row(label, ours, "absent")
                continue
            ratio, target = found["ours"] / found["emcee"], POSTERIORS[name]
            figures = f"{found['emcee']:,.0f}", f"{ratio:.1f}x", f"{target}x"
            yield row(label, ours, *figures, verdict(ratio >= target))


def verdict(met):
    return "met" if met else "MISSED"


def row(label, *cells):
    return f"{label:<44}" + "".join(f"{cell:>10}" for cell in cells)


def main(chosen):
    bench = Bench()
    sections = [
        (
            RACES,
            bench.races,
            ["Against the peers", "ours (s)", "R (s)", "Python (s)", "ratio", "target", "peak MB"],
        ),
        (POSTERIORS, posteriors, ["Effective draws a second", "ours", "emcee", "ratio", "target"]),
        (CHANGES, changes, ["One change", "time (s)", "from (s)", "ratio", "at most"]),
        (
            GROWTH,
            partial(map, bench.growth),
            ["Growth", "time (s)", "from (s)", "ratio", "at most"],
        ),
        (THREADS, partial(map, bench.threads), ["Threads", "one (s)", "two (s)", "gain"]),
        (MEMORY, partial(map, bench.memory), ["Memory", "time (s)", "peak MB", "at most"]),
        (FILES, partial(map, bench.file), ["Workbook", "time (s)", "formulas", "MB", "longest"]),
    ]
    known = [*GROUPS, *(name for names, _, _ in sections for name in names)]
    if unknown := set(chosen) - set(known):
        sys.exit(f"Unknown workload {', '.join(unknown)}. The choices are: {', '.join(known)}.")
    chosen = [name for each in chosen for name in GROUPS.get(each, [each])]
    print(f"Instruction set: {instruction_set()}")
    for names, measure, headings in sections:
        if wanted := [name for name in names if name in chosen or not chosen]:
            print("\n" + row(*headings), flush=True)
            for line in measure(wanted):
                print(line, flush=True)
    for peer, reason in bench.absent.items():
        print(f"\nThe {peer} peers did not all run ({reason}). See docs/performance.md.")


if __name__ == "__main__":
    main(sys.argv[1:])
