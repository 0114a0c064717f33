"""Print the tables of docs/benchmarks.md. Start it as one process: it launches the ranks."""

import argparse
import json
import math
import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

HERE = Path(__file__).parent
CASES = {
    "diffusion 512²": ("diffusion", 512, 32),
    "triangles 512²": ("triangles", 512, 1024),
    "plate 128²": ("plate", 128, 16),
    "elasticity 256²": ("sheet", 256, 16),
    "diffusion 48³": ("cube", 48, 8),
    "elasticity 24³": ("block", 24, 6),
    "tetrahedra 40³": ("tetrahedra", 40, 300),
}
MODAL_STUDIES = {"sheet": [256, 8], "slab": [32, 6]}
INTERPOLATED_STUDIES = {
    "holes": ("holes", [384, 8]),
    "pilots": ("pilots", [384, 8]),
    "lognormal": ("lognormal", [384, 8, 100]),
    "lognormal, smooth": ("lognormal", [384, 8, 1]),
    "torch": ("torch", [256]),
    "plate": ("plate", [96, 4]),
    "dam": ("dam", [256, 6]),
}
FLOWS = {"vortex": [384, 8], "die": [192, 3]}
RESIDUALS = {"hot": [384, 8], "iron": [384, 8], "glow": [192, 2]}
#: The measurements of a case of that kind, which `--small` makes tiny.
SHRUNK = ("table", "peers", "loads", "corrected", "scaling", "iteration", "storage", "update")


def measure(name: str, *arguments: Any, ranks: int = 1) -> Any:
    """Run a function of measure.py in new processes."""
    if args.small and name in SHRUNK:
        coarse = 20 if name == "update" else 3 if arguments[0] == "cube" else 5
        arguments = (arguments[0], 4 * coarse, coarse)
    launch = [HERE.parent / "scripts" / "launch", sys.executable, str(ranks)]
    if args.launcher:
        launch = [*shlex.split(args.launcher), str(ranks), sys.executable]
    command = [*launch, HERE / "measure.py", name, json.dumps(arguments)]
    environment = os.environ | {"TIME_LIMIT": "3600"}
    output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True)
    result = output.stdout.split("RESULT ")[1].splitlines()[0]
    if args.verbose:
        print(name, arguments, ranks, result, file=sys.stderr, flush=True)
    return json.loads(result)


def show(header: str, rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table. Bars divide the header."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:.0f}" if 100 <= value < math.inf else f"{value:.3g}"

    titles = header.split("|")
    for row in (titles, ["---"] * len(titles), *rows):
        print("| " + " | ".join(map(cell, row)) + " |")
    print(flush=True)


def overtakes(ours: tuple[float, float], theirs: tuple[float, float]) -> Any:
    """The first number of loads for which we are faster, from set-up and time per load."""
    if math.isinf(theirs[1]):
        return 1
    if theirs[1] <= ours[1]:
        return "never"
    return max(1, math.floor((ours[0] - theirs[0]) / (theirs[1] - ours[1])) + 1)


def chosen_cases() -> dict[str, tuple[str, Any, int]]:
    """The cases to run. Rock needs its data."""
    cases = CASES | ({"SPE10 30 × 60 × 30": ("rock", args.spe10, 5)} if args.spe10 else {})
    return dict(list(cases.items())[:1]) if args.small else cases


def table() -> None:
    """Compression in fine solves."""
    rows, others = [], []
    for title, case in chosen_cases().items():
        r = measure("table", *case, ranks=args.ranks)
        seconds, errors = r["seconds"], {way: f"{e:.1e}" for way, e in r["errors"].items()}
        costs = {way: f"{seconds[way] / seconds['fine']:.2f}" for way in errors}
        sizes = (r["unknowns"], r["rank"])
        rows.append((title, *sizes, errors["ours"], seconds["fine"], costs["ours"], r["memory"]))
        ways = ("unpartitioned", "layers given")
        others.append((title, *(column.get(way, "") for way in ways for column in (errors, costs))))
    show("case|unknowns|basis size|error|fine solve, s|compression, in fine solves|peak MB", rows)
    show("case|no partition: error|fine solves|layers given: error|fine solves", others)


def ordinary() -> None:
    """Problems that bend, are networks or have channels."""
    names = ["slab", "sheet", "rod", "moved support", "rubber", "Mindlin plate", "frame", "network"]
    names += ["anisotropy", *(["section", "electrode"] if args.electrode else [])]
    rows = []
    for name in names[-3::3] if args.small else names:
        r = measure("ordinary_problem", name, args.electrode, args.small)
        basis, errors = "global" if r["is_global"] else "local", (f"{e:.0e}" for e in r["errors"])
        cost = r["ours"] / max(r["fine"], 0.25)
        rows.append((name, r["unknowns"], r["size"], basis, *errors, r["fine"], f"{cost:.1f}"))
    show("problem|unknowns|basis size|basis|its error|`solve`'s|fine solve, s|in fine solves", rows)


def large() -> None:
    """Compression and solves at a million unknowns, on one rank."""
    problems = {"SPE10": ("rock", 220, args.spe10)} if args.spe10 else {}
    problems |= {"elasticity 48³": ("block", 48, None), "tetrahedra 80³": ("tetrahedra", 80, None)}
    problems |= {f"diffusion {n}³": ("cube", n, None) for n in (64, 96, 128)}
    problems |= {"electrode 96³": ("electrode", 96, args.electrode)} if args.electrode else {}
    rows, solves = [], []
    for title, problem in {"small": ("cube", 12, None)}.items() if args.small else problems.items():
        r = measure("large_problem", *problem)
        sizes, errors = (
            (r["unknowns"], r["size"], r["megabytes"]),
            (f"{e:.0e}" for e in r["errors"]),
        )
        costs = r["compression"], r["compression"] / r["multigrid"], r["memory"]
        rows.append((title, *sizes, *errors, *costs))
        solves.append((title, *r["ours"], *r["theirs"]))
    basis = "basis size|its MB|its error|`solve`'s"
    show(f"case|unknowns|{basis}|compression, s|in multigrid solves|peak MB", rows)
    show("case|`solve`, s|`estimate`, s|`rtol=1e-6`, s|multigrid to 1%, s|to 1e-6, s", solves)


def modes() -> None:
    """Many modes of a large solid, on one rank."""
    _show_job(measure("many_modes", *((24, 4) if args.small else (96, 300))))


def off_basis() -> None:
    """Jobs that the basis does not help, on one rank."""
    rows = []
    for name, peer in (
        ("heat", "MUMPS, factored once"),
        ("heat in a solid", "BoomerAMG, set up once"),
        ("growing steps", "DOLFINx's class with MUMPS"),
        ("new media", "DOLFINx's class with MUMPS"),
        ("point sources", "MUMPS, factored once"),
        ("hydrogen", "SciPy's `eigsh`"),
    ):
        ours, theirs, difference = measure("off_basis", name, args.small)
        rows.append((name, peer, f"{difference:.0e}", ours, theirs, f"{ours / theirs:.2f}"))
    show("job|peer|difference|our seconds|its seconds|ours, in its times", rows)


def _show_job(results: list[Any]) -> None:
    rows = [(name, error, seconds, seconds / results[0][1]) for name, seconds, error in results]
    show("solver|error|seconds|in our times", rows)


def jobs() -> None:
    """Whole jobs, on one rank."""
    rows = []
    for title, name, large, small in (
        ("chip", "chip_transient", (args.hotspot, 128, 10_000), (args.hotspot, 16, 100)),
        ("plate", "plate_sweep", (128, 100), (24, 5)),
        ("modes", "lowest_modes", (512, 200), (48, 5)),
    ):
        (_, ours, error), *others = measure(name, *(small if args.small else large))
        rows.append((title, "dolfinx-soc", error, ours, ""))
        rows += [("", peer, error, theirs, theirs / ours) for peer, theirs, error in others]
    show("job|solver|error|seconds|in our times", rows)


def inputs() -> None:
    """The chip as a grid of tiles, beside block Krylov reduction."""
    n, counts, steps = (16, (2, 8), 100) if args.small else (128, (4, 8, 16, 32, 64), 10_000)
    results, rows = {count**2: measure("chip_tiles", n, count, steps) for count in counts}, []
    for count, r in results.items():
        peer = ("does not fit", "", "", "")
        if "theirs" in r:
            peer = (r["moments"], f"{r['their error']:.3f}", r["theirs"], r["theirs"] / r["ours"])
        rows.append((count, f"{r['error']:.4f}", r["ours"], r["memory"], *peer))
    show(
        "tiles|error, K|seconds|peak MB|Krylov's moments|its error, K|its seconds|in our times",
        rows,
    )
    figure, ax = _pyplot().subplots(figsize=(5.5, 3.8), layout="constrained")
    for key, label in (("ours", "dolfinx-soc"), ("theirs", "block Krylov")):
        ax.loglog(
            *zip(*((count, r[key]) for count, r in results.items() if key in r), strict=True),
            "o-",
            label=label,
        )
    ax.set_xticks(list(results), labels=map(str, results))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="tiles, each an input and an output", ylabel="seconds for the whole job")
    ax.legend()
    figure.savefig(args.output / "inputs.png", dpi=100)


def _pyplot() -> Any:
    """Matplotlib, ready to write to the output folder."""
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    args.output.mkdir(parents=True, exist_ok=True)
    return plt


def parametric() -> None:
    """Models for any parameters, in repeat solves."""
    families = {
        "layers": ("layers", [256]),
        "cookies": ("cookies", [400]),
        "blocks": ("blocks", [512, 8]),
        "small blocks": ("blocks", [512, 32]),
        "discs": ("blocks", [256, 8, "discs"]),
        "grains": ("blocks", [256, 8, "grains"]),
        "bracket": ("bracket", [256, 8]),
        "wells": ("wells", [256, 8]),
        "solid": ("blocks", [64, 4, "squares", 3]),
    }
    rows, mean = [], None
    for title, family in {"small": ("cookies", [20])}.items() if args.small else families.items():
        r = measure("parametric_family", *family)
        costs = r["repeat"], r["build"], r["memory"], r["speed-up"], f"{r['gradient']:.1f}"
        rows.append((title, r["parameters"], r["size"], *costs, *(f"{e:.0e}" for e in r["errors"])))
        mean = r.get("mean", mean)
    costs = "repeat solve, s|build, in those|peak MB|speed-up|`gradient`, in calls"
    show(f"family|parameters|functions|{costs}|error: random|extreme|outputs", rows)
    print(f"The cookies' mean is {mean:.7f}.\n")


def greedy() -> None:
    """Time and error against the number of parameters, beside pyMOR."""
    sides = np.array([2, 4] if args.small else [2, 3, 4, 8, 16, 32])
    results = [measure("beside_greedy", 16 if args.small else 256, int(side)) for side in sides]
    seconds, errors, sizes = (
        np.array([r[k] for r in results]) for k in ("seconds", "errors", "sizes")
    )
    rows = [
        (side**2, *(x for i in (0, 1) for x in (n[i], 1e3 * t[i], f"{e[i]:.0e}")))
        for side, n, t, e in zip(sides, sizes, seconds, errors, strict=True)
    ]
    show("parameters|our functions|ms|error|pyMOR's functions|ms|error", rows)
    figure, axes = _pyplot().subplots(1, 2, figsize=(8.4, 3.3), layout="constrained")
    for ax, values, label in zip(
        axes, (seconds, errors), ("an evaluation, s", "error"), strict=True
    ):
        ax.loglog(sides**2, values, "o-", label=["dolfinx-soc", "pyMOR's greedy basis"])
        ax.set(xlabel="parameters", ylabel=label)
    axes[0].loglog(sides**2, [r["repeat"] for r in results], "k--", label="a repeat solve")
    axes[0].legend(loc="upper left", bbox_to_anchor=(0, 0.88))
    figure.savefig(args.output / "greedy.png", dpi=110)


def in_time() -> None:
    """Parametric models' transients."""
    rows = []
    for title, peer, name, large, small in (
        ("wells", "MUMPS, factored once", "wells_in_time", (512, 8, 100), (32, 2, 10)),
        ("chip", "block Krylov", "chip_in_time", (args.hotspot, 128, 1000), (args.hotspot, 8, 10)),
    ):
        r = measure(name, *(small if args.small else large))
        rows.append(
            (title, peer, r["peer"], r["build"] / r["peer"], r["peer"] / r["run"], *r["errors"])
        )
    show("job|peer|its seconds|build, in its runs|speed-up|error: random|extreme", rows)


def vibration() -> None:
    """Parametric models of modes, and whole fits to measured frequencies."""
    rows = []
    for name, size in {"sheet": [16, 2]}.items() if args.small else MODAL_STUDIES.items():
        r = measure("modal_study", name, size)
        costs = r["solve"], r["build"], r["memory"], r["speed-up"], *r["ratios"]
        rows.append((name, r["parameters"], r["size"], *costs, *(f"{e:.0e}" for e in r["errors"])))
    costs = "eigen-solve, s|build, in those|peak MB|speed-up|with `jacobian`, in calls|a sweep"
    show(f"study|parameters|functions|{costs}|error: eigenvalues|responses", rows)
    fits = [(16, 2)] if args.small else [(128, 2), (128, 8)]
    rows = [(k**2, *row) for n, k in fits for row in measure("modal_fit", n, k)]
    show("parameters|solver|functions|set-up, s|a trial, ms|trials|in all, s|true misfit", rows)


def interpolated() -> None:
    """Parametric models of forms that do not separate, and a coarser mesh in their place."""
    rows, coarse = [], []
    studies = {"small": ("lognormal", [16, 2, 1])} if args.small else INTERPOLATED_STUDIES
    for title, study in studies.items():
        r = measure("interpolated_study", *study)
        costs = r["solve"], r["build"], r["memory"], r["speed-up"]
        rows.append((title, r["parameters"], r["size"], *costs, *(f"{e:.0e}" for e in r["errors"])))
        if "coarse" in r:
            cells, error, ratio = r["coarse"]
            coarse.append((title, f"{cells}²", f"{error:.1%}", ratio))
    costs = "a solve, s|build, in those|peak MB|speed-up"
    show(f"study|parameters|functions|{costs}|error: field|outputs", rows)
    show("study|coarser mesh|its error|its solve, in our calls", coarse)


def flows() -> None:
    """Parametric models of forms that are not symmetric: steady, and in time."""
    _show_jobs({"vortex": [12, 1]} if args.small else FLOWS)
    r = measure("tracer", 8 if args.small else 128)
    row = r["size"], r["loop"], r["build"], r["speed-up"], f"{r['error']:.2%}"
    show("functions|a loop, s|build, in those|speed-up|error at a well", [row])


def residuals() -> None:
    """Parametric models whose coefficients depend on the solution."""
    _show_jobs({"iron": [8, 1]} if args.small else RESIDUALS)


def _show_jobs(sizes: dict[str, list[int]]) -> None:
    rows = []
    for name, size in sizes.items():
        r = measure("flow_or_residual", name, size)
        costs = r["solve"], r["build"], r["memory"], r["speed-up"], r["jacobian"]
        rows.append((name, r["parameters"], r["size"], *costs, *(f"{e:.0e}" for e in r["errors"])))
    costs = "a solve, s|build, in those|peak MB|speed-up|`jacobian`, in calls"
    show(f"study|parameters|functions|{costs}|error: field|outputs", rows)


def fields() -> None:
    """Random fields, on one rank."""
    kernels = ["exponential", "Matérn 1.5", "Matérn 2.5", "Gaussian", "spherical"]
    large = [*((kernel, 256) for kernel in kernels), (kernels[0], 1024)]
    rows = []
    for kernel, n in [(kernels[1], 32)] if args.small else large:
        r = measure("fields", kernel, n)
        later = f"1/{r['peer'] / r['sample']:.0f}"
        costs = r["first"], r["first"] / r["peer"], later, r["memory"]
        rows.append((kernel, f"{n}²", f"{r['error']:.1%}", r["peer"], *costs))
    costs = "GSTools, s|our first sample, s|in its samples|a later one|peak MB"
    show(f"kernel|cells|error|{costs}", rows)
    r = measure("wells", *((20, 16) if args.small else (1000, 256)))
    rows = list(zip(("dolfinx-soc", "GSTools' `CondSRF`"), r["first"], r["later"], strict=True))
    show("solver|mean, variance and a first sample, s|a later sample, s", rows)
    print(f"The kriged means and variances differ by {r['difference']:.0e}.\n")
    r = measure("kriged_mean", *((20, 16) if args.small else (155, 89)))
    print(f"A kriged mean alone takes {r['ratio']:.2f} times as long as GSTools'.\n")


def peers() -> None:
    """The total cost of many loads, beside MUMPS and multigrid."""
    figure, axes = _pyplot().subplots(2, 4, figsize=(12, 5.6), layout="constrained")
    rows, counts = [], np.logspace(0, 4)
    for ax, (title, case) in zip(axes.flat, chosen_cases().items(), strict=False):
        r = measure("peers", *case, ranks=args.ranks)
        for name, set_up, per_load, steps in (r["ours"], *r["peers"]):
            crossing = "" if name == r["ours"][0] else overtakes(r["ours"][1:3], (set_up, per_load))
            rows.append((title, name, set_up, 1e3 * per_load, steps or "", crossing))
            ax.loglog(counts, r["assembly"] + set_up + counts * per_load, label=name.split()[0])
        ax.set(title=title, xlabel="loads", ylabel="total seconds")
    axes.flat[0].legend()
    show("case|solver|set-up, s|per load, ms|steps|we lead from load", rows)
    figure.savefig(args.output / "benchmarks.png", dpi=100)


def loads() -> None:
    """The cost of loads."""
    r = measure("loads", "diffusion", 512, 32, ranks=args.ranks)
    names = {"one": "one load", "many": "64 loads at once", "step": "a step in coarse coordinates"}
    rows = [
        (name, *(1e3 * t for t in r[key]), r[key][0] / r[key][1]) for key, name in names.items()
    ]
    show(f"|dolfinx-soc, ms|{r['name']}, ms|ratio", rows)


def corrected() -> None:
    """The cost of `solve`, which checks and corrects."""
    r = measure("corrected", "diffusion", 512, 32, ranks=args.ranks)
    rows = [
        (name, f"{error:.0e}" if error else "", 1e3 * ours, ours / unit, ours / r["compress"])
        for name, ours, unit, error in r["rows"]
    ]
    show(f"load|error|solve, ms|in back-substitutions of {r['name']}|in compressions", rows)
    print(f"A first solve, for noise, takes {r['first'] / r['compress']:.2f} compressions.\n")


def scaling() -> None:
    """Growth with the problem."""
    rows = []
    for kind, n, coarse in (
        ("diffusion", 320, 20),
        ("diffusion", 640, 40),
        ("diffusion", 1024, 64),
        ("cube", 48, 8),
    ):
        r, dim = measure("scaling", kind, n, coarse, ranks=args.ranks), 2 + (kind == "cube")
        power, each = "²³"[dim - 2], 1e6 * r["given"] / (n + 1) ** dim
        times = (r["given"], each, r["chosen"], r["layers"])
        rows.append((f"{n}{power}, {coarse}{power}", *times, r["memory"]))
    titles = "layers given, s|µs per unknown|no options, s|its layers|peak MB"
    show(f"cells, coarse cells|{titles}", rows)


def iteration() -> None:
    """Iteration to the fine solution."""
    rows = []
    for case in (
        ("diffusion", 128, 8),
        ("diffusion", 512, 32),
        ("plate", 32, 4),
        ("plate", 128, 16),
    ):
        r = measure("iteration", *case, ranks=args.ranks)
        for name, set_up, per_load, steps in (r["ours"], *r["peers"]):
            error = f"{r['error']:.0e}" if name == r["ours"][0] else ""
            rows.append((f"{case[0]} {case[1]}²", name, set_up, 1e3 * per_load, steps or "", error))
    show("case|solver|set-up, s|per load, ms|steps|error", rows)


def storage() -> None:
    """Saving and loading."""
    rows = []
    for title in ("diffusion 512²", "plate 128²"):
        r = measure("storage", *CASES[title], ranks=args.ranks)
        rows.append(
            (title, r["megabytes"], r["compress"], r["save"], r["load"], r["load"] / r["compress"])
        )
    show("case|file, MB|compression, s|save, s|load, s|load / compression", rows)


def update() -> None:
    """Local updates."""
    r = measure("update", "diffusion", 384, 32, ranks=args.ranks)
    rows = [
        (name, min(t), min(t) / r["compress"], median(t) / r["compress"])
        for name, t in r["seconds"].items()
    ]
    show("change|update, s|in compressions|median", rows)
    print(f"Up to 50 updates, the error is at most {r['worst']:.3f} times a fresh operator's.\n")


def spe10() -> None:
    """The default options on SPE10."""
    if args.spe10 is None:
        sys.exit("Pass --spe10 PATH: spe_perm.dat or spe10.npz.")
    rows = [
        (
            layer,
            f"{error:.1e}",
            estimate / error,
            ", ".join(f"{n} of {i}" for i, n in enumerate(counts) if n),
        )
        for layer, error, estimate, counts in measure("spe10", args.spe10, ranks=args.ranks)["rows"]
    ]
    show("SPE10 layer|error|estimate / error|patches, by layers", rows)


def sensitivity() -> None:
    """What halving and doubling each of the planner's numbers does to jobs of other kinds."""
    names = ["small arch"] if args.small else measure("job_names")
    results = [measure("sensitivity", name, ranks=args.ranks) for name in names]
    show_sensitivity(results)


def show_sensitivity(results: list[Any]) -> None:
    """For each change, the jobs that get another basis, and their times' and errors' ranges."""

    def span(ratios: list[float]) -> str:
        ends = dict.fromkeys(f"{float(f'{x:.2g}'):g}" for x in (min(ratios), max(ratios)))
        return " to ".join(ends)

    rows = []
    for number, value in results[0]["numbers"].items():
        row = [f"`{number}`", f"{value:g}"]
        for factor in (0.5, 2):
            ratios = [
                (seconds / r["seconds"], error / r["usual"][0])
                for r in results
                for name, times, seconds, error, *_ in r["changes"]
                if (name, times) == (number, factor)
            ]
            row += [len(ratios), *map(span, zip(*ratios, strict=True))] if ratios else [0, "", ""]
        rows.append(row)
    show("number|value|halved: jobs|time|error|doubled: jobs|time|error", rows)


def ranks() -> None:
    """Compression and a smooth load on 1, 2, 4, ... ranks, up to `--ranks`."""
    problems = {
        "diffusion 512²": ("diffusion", 512, 3),
        "diffusion 48³": ("cube", 48, 2),
        "plate 192²": ("plate", 192, 2),
        "diffusion 96³": ("cube", 96, 1),
    }
    most, rows, phases = args.ranks if args.ranks > 1 else os.cpu_count() or 1, [], []
    counts = sorted({*(2**power for power in range(most.bit_length())), most})
    for title, problem in (
        {"small": ("diffusion", 32, 1)}.items() if args.small else problems.items()
    ):
        results = [
            measure("on_ranks", *problem, ranks=n) for n in counts[: 2 if args.small else None]
        ]
        one = results[0]
        for count, r in zip(counts, results, strict=False):
            times = r["compression"], one["compression"] / r["compression"]
            load, memory = (1e3 * r["load"], one["load"] / r["load"]), r["memory"]
            rows.append(
                (title, count, *times, *load, memory, memory / one["memory"], f"{r['error']:.0e}")
            )
        longest = sorted(r["phases"].items(), key=lambda phase: -phase[1])[:4]
        phases.append(
            (title, ", ".join(f"{name} {t / r['compression']:.0%}" for name, t in longest))
        )
    costs = "compression, s|speed-up|a load, ms|speed-up|added MB|against one process"
    show(f"case|processes|{costs}|error", rows)
    show(f"case|the longest phases on {most} processes", phases)


ALL = (
    parametric,
    greedy,
    in_time,
    vibration,
    interpolated,
    flows,
    residuals,
    jobs,
    inputs,
    fields,
    table,
    ordinary,
    large,
    modes,
    off_basis,
    peers,
    loads,
    corrected,
    scaling,
    iteration,
    storage,
    update,
    ranks,
    sensitivity,
    spe10,
)
BY_NAME = {benchmark.__name__: benchmark for benchmark in ALL}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", default=["table"], help=f"from: all, {', '.join(BY_NAME)}")
parser.add_argument("--ranks", type=int, default=1)
parser.add_argument("--launcher", help="a command to start the ranks, such as 'srun -n'")
parser.add_argument("--spe10", help="the path of the SPE10 data")
parser.add_argument("--hotspot", help="a folder with HotSpot's ev6.flp and gcc.ptrace")
parser.add_argument("--electrode", help="an .npz file whose array `phases` is 0 in the pores")
parser.add_argument("--output", type=Path, default=Path("output"), help="folder for the plot")
parser.add_argument("--small", action="store_true", help="tiny sizes, to check that it runs")
parser.add_argument("--verbose", action="store_true", help="print each measurement as it ends")
args = parser.parse_args()
if unknown := set(args.names) - {"all", *BY_NAME}:
    parser.error(f"no benchmark is called {unknown.pop()}")
for chosen in list(BY_NAME)[: None if args.spe10 else -1] if "all" in args.names else args.names:
    BY_NAME[chosen]()
