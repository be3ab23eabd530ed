"""How fast is a fit: beside other toolboxes, IPOPT, CasADi's interpreter and the BLAS floor, and at scale?

Run it on an idle machine. Each part's results are stored, so `--parts` reruns some and rebuilds the whole table.
Every ratio compares two times from one part. docs/benchmarks.md gives the method.
"""

import argparse
import io
import json
import os
import time
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from fiscids_sysid.data.benchmarks import load_benchmark
from fiscids_sysid.errors import InputError
from fiscids_sysid.files import write_atomically
from studies.peers import launch
from studies.peers.tables import duration, figure, markdown
from studies.speed import fit_parts, solver_parts

PARTS = {
    "peers": ("Beside other toolboxes, on Silverbox", fit_parts.peers_part),
    "compiler": ("Compilation, on Silverbox", fit_parts.compiler_part),
    "kernel": ("The kernel", solver_parts.kernel_part),
    "ipopt": ("The two solvers", solver_parts.ipopt_part),
    "iteration": ("An iteration", solver_parts.iteration_part),
    "scale": ("Long records", fit_parts.scale_part),
    "large": ("A large model", fit_parts.large_part),
}
ON_SILVERBOX = {"peers", "compiler"}


def plot(found: dict) -> bytes:
    """Return test error against time as a PNG."""
    canvas = Figure(figsize=(7, 4), layout="constrained")
    ax, most = canvas.subplots(), max(each["rows"] for each in found["points"])
    points = [each for each in found["points"] if each["rmse"]]
    for index, method in enumerate(dict.fromkeys(each["method"] for each in points)):
        style = {"color": f"C{index}", "marker": "osD^v"[index], "markersize": 7, "linestyle": ""}
        ax.plot([], [], label=launch.TITLES[method], **style)
        for each in points:
            if each["method"] == method:
                ax.plot(each["seconds"], each["rmse"], fillstyle="full" if each["rows"] == most else "none", **style)
    ax.set(xscale="log", yscale="log")
    ax.set(xlabel="time to fit, s", ylabel=f"free-run test RMSE, {found['unit']}".rstrip(", "))
    ax.set_title(f"{found['title']}: all training rows (filled), and an eighth of them (open)", fontsize=11)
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
            rows = [
                [launch.TITLES[p["method"]], p["label"], f"{p['rows']:,}", duration(p["seconds"]), figure(p["rmse"])]
                for p in found["points"]
            ]
            header = ["Toolbox", "Settings", "Rows", "Time", f"RMSE, {found['unit']}"]
            sections += [f"![Test error against the time to fit]({picture})", markdown(header, rows)]
    return "\n\n".join(sections) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=os.environ.get("FISCIDS_DATA"), help="the folder of the measured records")
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS, help="none only rebuilds the table")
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

    for name in options.parts:
        part, begun = PARTS[name][1], time.perf_counter()
        found = (partial(part, silverbox) if name in ON_SILVERBOX else part)(options.quick)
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
