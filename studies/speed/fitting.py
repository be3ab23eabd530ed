"""How fast is a fit: beside other toolboxes, IPOPT, CasADi's interpreter and the BLAS floor, and at scale?

Run it on an idle machine. Each part's results are stored, so `--parts` reruns some and rebuilds the whole table.
Every ratio compares two times from one part. docs/benchmarks.md gives the method.
"""

import argparse
import inspect
import io
import json
import os
import time
from pathlib import Path

from matplotlib.figure import Figure

from fiscids_sysid.data.benchmarks import load_benchmark
from fiscids_sysid.errors import InputError
from fiscids_sysid.files import write_atomically
from studies.peers import launch
from studies.peers.tables import markdown
from studies.speed import first_parts, fit_parts, peer_parts, solver_parts

PARTS = {
    "rows": ("Error by the number of rows, on Silverbox", peer_parts.rows_part),
    "peers": ("Beside other toolboxes, on Silverbox", peer_parts.peers_part),
    "first": ("The first fit", first_parts.first_part),
    "compiler": ("With no compiler, on Silverbox", first_parts.compiler_part),
    "kernel": ("The kernel", solver_parts.kernel_part),
    "ipopt": ("The two solvers", first_parts.ipopt_part),
    "iteration": ("An iteration", solver_parts.iteration_part),
    "run": ("A free run", fit_parts.free_run_part),
    "scale": ("Long records", fit_parts.scale_part),
    "large": ("A large model", fit_parts.large_part),
}
ON_SILVERBOX = {"rows", "peers", "compiler"}


def plot(found: dict) -> bytes:
    """Return test error against time as a PNG."""
    canvas = Figure(figsize=(7, 4), layout="constrained")
    ax = canvas.subplots()
    for index, title in enumerate(dict.fromkeys(each["title"] for each in found["points"])):
        own = [(each["seconds"], each["rmse"]) for each in found["points"] if each["title"] == title]
        ax.plot(*zip(*own, strict=True), "osD^vP"[index], markersize=7, label=title)
    ax.set(xscale="log")
    ax.set(xlabel="time to fit, s", ylabel=f"free-run test RMSE, {found['unit']}".rstrip(", "))
    ax.set_title(f"{found['title']}: each toolbox on the rows that suit it", fontsize=11)
    ax.grid(alpha=0.3)
    ax.legend()
    canvas.savefig(image := io.BytesIO(), format="png", dpi=100)
    return image.getvalue()


def page(results: dict[str, dict], picture: str) -> str:
    sections = [
        "# Speed",
        "Written by `python -m studies.speed.fitting`. [The manual](../../../docs/benchmarks.md) gives the method.",
    ]
    for name, found in results.items():
        title, part = PARTS[name]
        table = markdown(list(found["rows"][0]), [list(row.values()) for row in found["rows"]])
        sections += [f"## {title}", str(part.__doc__), table]
        if "points" in found:
            sections.append(f"![Test error against the time to fit]({picture})")
    return "\n\n".join(sections) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=os.environ.get("FISCIDS_DATA"), help="the folder of the measured records")
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS, help="none only rebuilds the table")
    parser.add_argument("--release", type=Path, help="a folder with the source of release 0.1.0, to time beside")
    parser.add_argument("--quick", action="store_true", help="tiny simulated problems, whose times mean nothing")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args()
    silverbox = launch.simulated(400) if options.quick else None
    if silverbox is None and ON_SILVERBOX.intersection(options.parts):
        if not options.data:
            parser.error("name the folder of the measured records with --data or FISCIDS_DATA; see datasets/README.md")
        try:
            silverbox = load_benchmark("silverbox", options.data)
        except InputError as error:
            parser.error(str(error))
    store = options.out / ("fitting-quick" if options.quick else "fitting")
    store.mkdir(parents=True, exist_ok=True)

    given = {"silverbox": silverbox, "release": options.release and options.release.resolve(), "quick": options.quick}
    for name in options.parts:
        part, begun = PARTS[name][1], time.perf_counter()
        if name == "peers":
            if not (store / "rows.json").exists():
                parser.error("the part peers needs the errors that the part rows finds. Run that first.")
            given["errors"] = json.loads((store / "rows.json").read_bytes())["errors"]
        found = part(*(given[key] for key in inspect.signature(part).parameters))
        write_atomically(store / f"{name}.json", json.dumps(found, indent=1, ensure_ascii=False) + "\n")
        print(f"{name}, in {time.perf_counter() - begun:.0f} s")
        for row in found["rows"]:
            print("  " + " | ".join(filter(None, row.values())))

    results = {name: json.loads(path.read_bytes()) for name in PARTS if (path := store / f"{name}.json").exists()}
    if "peers" in results:
        write_atomically(store.with_suffix(".png"), plot(results["peers"]))
    write_atomically(store.with_suffix(".md"), page(results, f"{store.name}.png"))


if __name__ == "__main__":
    main()
