"""A program written against release 0.1.0 keeps working: its names and signatures, its flags, and its manual.

`interface.json` is what `interface()` returned under that release, and `manual/` holds its manual's examples.
"""

import dataclasses
import inspect
import json
import runpy
import shutil
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import typer

from fiscids_sysid import control, load

HERE = Path(__file__).parent
PACKAGES = ["", ".cli", ".containment", ".control", ".data", ".exact", ".identify", ".model", ".report"]
MODULES = [".data.benchmarks", ".data.plants", ".exact.gallery"]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
REQUIRED = "(required)"
# MPC's default solver is the one default that differs. It must still make the release's moves, as a test below holds.
SAME = {"KEYWORD_ONLY solver 'ipopt'": "KEYWORD_ONLY solver 'auto'"}


def signature(thing):
    """Return each parameter as "kind name default", or None if there is no signature."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None

    def default(p):
        plain = isinstance(p.default, int | float | str | tuple | None)
        return REQUIRED if p.default is p.empty else repr(p.default) if plain else "(an object)"

    return [f"{p.kind.name} {p.name} {default(p)}" for p in parameters if not p.name.startswith("_")]


def members(kind):
    fields = {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    ours = [base for base in kind.__mro__ if base.__module__.startswith("fiscids_sysid")]
    names = fields.union(*map(vars, ours))
    for name in sorted(name for name in names if not name.startswith("_") or name == "__call__"):
        yield name, signature(member) if inspect.isroutine(member := getattr(kind, name, None)) else None


def interface():
    found = {}
    for path in PACKAGES + MODULES:
        module = import_module(f"fiscids_sysid{path}")
        own = [name for name, each in vars(module).items() if getattr(each, "__module__", "") == module.__name__]
        for name in getattr(module, "__all__", [name for name in own if not name.startswith("_")]):
            found[f"{path}.{name}"] = signature(thing := getattr(module, name))
            if inspect.isclass(thing):
                found |= {f"{path}.{name}.{member}": shape for member, shape in members(thing)}
    for name, command in typer.main.get_command(import_module("fiscids_sysid.cli").app).commands.items():
        found |= {f"fiscids {name} {flag}": None for p in command.params for flag in p.opts + p.secondary_opts}
    return found


def breaks(old, new):
    """Say whether some call that suits the `old` parameters fails, or means something else, with the `new` ones."""
    if old is None or new is None:
        return old is not None
    # A parameter that was required may gain a default.
    new = [required if (required := " ".join([*p.split()[:2], REQUIRED])) in old else p for p in new]
    old = [SAME.get(p, p) for p in old]
    before, after = ([p for p in each if p.startswith(POSITIONAL)] for each in (old, new))
    added = [p for p in new if p not in old and not p.startswith("VAR_")]
    return after[: len(before)] != before or not set(old) <= set(new) or any(p.endswith(REQUIRED) for p in added)


def test_every_name_signature_and_flag_is_kept():
    released, today = json.loads((HERE / "interface.json").read_text("utf-8")), interface()
    assert sorted(set(released) - set(today)) == []
    assert {name: (old, today[name]) for name, old in released.items() if breaks(old, today[name])} == {}


def test_a_changed_signature_is_caught():
    old = signature(lambda a, b=1, *, c=2: 0)
    assert not breaks(old, signature(lambda a, b=1, d=3, *, e=4, c=2: 0))
    changed = [lambda a, d=3, b=1, *, c=2: 0, lambda a, b=2, *, c=2: 0, lambda a, b=1: 0, lambda a, b=1, *, c=2, d: 0]
    assert all(breaks(old, signature(each)) for each in changed)


def test_the_default_mpc_makes_the_released_moves(root):
    released = [16.18991, 16.30596, 16.21606, 16.08745, 15.97680, 15.90151, 16.90151, 17.90151, 18.18918]
    released += [17.18918, 16.67619, 16.65047, 15.65047, 14.65047, 13.65047, 12.65047, 12.50008, 12.76143]
    model = load(root / "tests" / "cases" / "ph_model.json")
    mpc = control.MPC(model, 15, limits=control.Limits(u_min=12.5, u_max=18.5, rate_max=1))
    x, reference = control.equilibrium(model, u=15.6).x, np.repeat([7.2, 8.5, 6.5], 6)
    run = control.closed_loop(mpc, model, x, reference, u0=15.6, noise=0.01)
    # IPOPT's barrier kept the release 8e-5 off the limit of 12.5.
    np.testing.assert_allclose(run.u[:, 0], released, atol=1e-4, rtol=0)


@pytest.mark.parametrize("page", sorted(HERE.glob("manual/*.md")), ids=lambda page: page.name)
def test_the_released_manual_runs(page, root, tmp_path, monkeypatch):
    docs = runpy.run_path(str(root / "tests" / "test_docs.py"))

    def code(path):
        found = docs["examples"](path.read_text("utf-8")) if path.exists() else []
        return [body if language == "python" else body.partition("\n")[0] for language, _, body in found]

    # Where today's page still has all of these examples, in their order, its own test has run them.
    today = iter(code(root / ("" if page.name == "README.md" else "docs") / page.name))
    if all(example in today for example in code(page)):
        return
    shutil.copytree(root / "datasets", tmp_path / "datasets")
    monkeypatch.chdir(tmp_path)
    docs["run_examples"](page.read_text("utf-8"), str(page))
    plt.close("all")
