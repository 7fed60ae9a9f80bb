"""`matchwright solvers`, `instances` and `bench`."""

import argparse
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from matchwright import instances
from matchwright.commands.common import check_outputs, new_command, say, show
from matchwright.engine.diagnostics.plotting import detached, save_figure
from matchwright.engine.extras import optional
from matchwright.instances.benchmark.peers import PEERS
from matchwright.solvers.backends.protocol import Kind, get_backend
from matchwright.solvers.backends.registry import backend_names
from matchwright.solvers.errors import SolverError, SpecError

_SHOWN = [
    "instance",
    "solver",
    "mode",
    "seed",
    "status",
    "objective",
    "bound",
    "gap",
    "seconds",
    "peak_gb",
]
_FORMATS = {
    "objective": "{:,.8g}",
    "bound": "{:,.8g}",
    "gap": "{:.3%}",
    "seconds": "{:.3f}",
    "peak_gb": "{:.2f}",
}


def add_commands(commands: Any) -> None:
    new_command(commands, "solvers", _solvers, "list the backends, and what each can take")
    folder: dict[str, Any] = {
        "action": "append",
        "default": [],
        "type": Path,
        "help": "a folder of your own instances",
    }
    add = new_command(commands, "instances", _instances, "list the stored instances")
    add("--folder", **folder)
    add = new_command(
        commands, "bench", _bench, "run solvers on instances, each in its own process"
    )
    add(
        "names",
        nargs="*",
        metavar="INSTANCE",
        help="names or TOML files (default: all but the large)",
    )
    add("--folder", **folder)
    add(
        "--solvers",
        nargs="+",
        default=["auto"],
        metavar="NAME",
        help=f"auto, backends, or {', '.join(PEERS)}",
    )
    add(
        "--modes",
        nargs="+",
        default=["engine"],
        choices=["engine", "alone"],
        help="alone: a backend without heuristics",
    )
    add("--seeds", nargs="+", default=[0], type=int, metavar="SEED")
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="for the solver (default: its own effort)",
    )
    add(
        "--timeout",
        type=float,
        default=600,
        metavar="SECONDS",
        help="kill a run then (default: 600)",
    )
    add("--memory-gb", type=float, metavar="GB", help="kill a run that holds more")
    add("--threads", type=int, help="for each run (default: all cores)")
    add(
        "--out",
        type=Path,
        metavar="FILE",
        help="keep the rows in this .csv or .json file, and resume from it",
    )
    add(
        "--plots",
        type=Path,
        metavar="FOLDER",
        help="write a performance profile, and gaps against time",
    )
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def _solvers(arguments: argparse.Namespace) -> None:
    states = {}
    for name in backend_names():
        try:
            can = get_backend(name).capabilities
            states[name] = ", ".join(kind.name.lower() for kind in Kind if can.takes(kind))
            if can.integer and not can.stops:
                states[name] += "; Ctrl-C waits for its next limit"
        except SpecError as error:
            states[name] = f"unavailable: {error}"
    show(arguments, "\n".join(f"{name:<10} {state}" for name, state in states.items()), states)


def _instances(arguments: argparse.Namespace) -> None:
    table = instances.table(arguments.folder)
    width = table.index.str.len().max()
    lines = [f"{'instance':<{width}} {'objective':>11} {'bound':>11}  title"]
    for row in table.itertuples():
        figures = (f"{value:>11,.7g}".replace("nan", "  ?") for value in (row.objective, row.bound))
        title = f"{row.title} (large)" if row.large else row.title
        lines.append(f"{row.Index:<{width}} {' '.join(figures)}  {title}")
    show(arguments, "\n".join(lines), table.reset_index())


def _bench(arguments: argparse.Namespace) -> None:
    check_outputs({"--out": arguments.out}, [])
    if arguments.plots:
        optional("matplotlib")
        if not arguments.plots.is_dir():
            raise SpecError(f"--plots {arguments.plots} must be a folder that exists.")
    options = {
        k: getattr(arguments, k)
        for k in ("modes", "time_limit", "timeout", "memory_gb", "threads", "out")
    }
    with _client(arguments.scheduler) as client:
        rows = instances.bench(
            arguments.names or None,
            arguments.solvers,
            arguments.seeds,
            **options,
            folders=arguments.folder,
            workers=client,
            progress=_announce,
        )
    formatters = {name: pattern.format for name, pattern in _FORMATS.items()}
    show(arguments, rows[_SHOWN].to_string(index=False, na_rep="", formatters=formatters), rows)
    if arguments.plots:
        _save_plots(rows, arguments.plots)


def _save_plots(rows: Any, folder: Path) -> None:
    save_figure(instances.plot_profile(rows, ax=detached()), folder / "profile.png")
    for name in rows.loc[rows["checked"], "instance"].unique():
        save_figure(instances.plot_gaps(rows, name, detached()), folder / f"gaps-{name}.png")


def _announce(row: dict[str, Any]) -> None:
    say(f"{row['instance']}, {row['solver']}: {row['status']}. {row['message']}".strip())


def _client(address: str | None) -> Any:
    try:
        return nullcontext() if address is None else optional("distributed").Client(address)
    except (OSError, ValueError) as error:
        raise SolverError(f"Cannot use the Dask scheduler at {address}: {error}") from None
