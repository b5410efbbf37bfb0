"""delaypower frontier, delaypower reproduce and delaypower plot"""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from delaypower.cli import options, output
from delaypower.common.errors import InputError

COLUMNS = ("delay", "power", "loss", "lam")
SHOWN_POINTS = 12
OUT_HELP = "The picture (.png, .pdf or .svg). The points go beside it, as .csv."


def frontier(
    link: options.LinkOption = None,
    bins: Annotated[
        int | None, Option(help="Draw the curve for policies that see only this many gain bins.")
    ] = None,
    loss: Annotated[
        bool, Option("--loss", help="Draw power against packet loss, in place of delay.")
    ] = False,
    out: Annotated[Path, Option(help=OUT_HELP)] = Path("frontier.png"),
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Plot and export the least power at each delay, or at each loss."""
    import numpy as np

    import delaypower as dp

    picture, table = _paths(out, "frontier", force)
    curve = dp.frontier(link, bins=bins, loss=loss)
    name = Path(link or "paper").stem + ("" if bins is None else f", {bins} bins")
    columns, report = _columns(curve), output.Report(json)
    _write({name: curve}, picture, table, zoom=None)
    shown = np.unique(np.linspace(0, len(curve.delay) - 1, SHOWN_POINTS).round().astype(int))
    names = [name for name, values in columns.items() if any(values)]
    report.table(names, [[f"{columns[name][point]:.6g}" for name in names] for point in shown], 0)
    report.end(
        f"Wrote {picture}, and all {len(curve.delay)} points to {table}",
        **columns,
        picture=picture,
        csv=table,
    )


def reproduce(
    out: Annotated[Path, Option(help=OUT_HELP)] = Path("figure2.png"),
    force: options.Force = False,
    json: options.Json = False,
) -> None:
    """Redraw the paper's Figure 2, with the continuous optimum."""
    from delaypower.eval.plots.paper_figure import CLOSE_UP, SPANNED_DELAY, paper_figure

    picture, table = _paths(out, "figure2", force)
    curves, distances = paper_figure()
    _write(curves, picture, table, zoom=CLOSE_UP)
    report = output.Report(json)
    headings = [
        "Bins",
        "Vertices",
        "Longest edge",
        f"Edge over delay {SPANNED_DELAY}",
        "Its delays",
        "The paper",
    ]
    rows = [
        [
            *(str(row.bins), str(row.vertices), f"{row.longest_edge:.5f}", f"{row.spanning_edge:.5f}"),
            *("{:.3f} to {:.3f}".format(*row.spanning_delays), str(row.paper or "")),
        ]
        for row in distances
    ]
    report.table(headings, rows, 0)
    report.add(
        "Edges are Euclidean distances between neighbouring vertices in (delay, power). The paper does "
        f"not say which edge it measured; that it is the one over delay {SPANNED_DELAY} is our inference."
    )
    report.end(
        f"Wrote {picture} and {table}", distances=list(map(asdict, distances)), picture=picture, csv=table
    )


def _paths(out: Path, name: str, force: bool) -> tuple[Path, Path]:
    """`out` may also name the CSV file, or a folder for both."""
    from delaypower.eval.plots.picture_files import check_replaceable
    from delaypower.eval.plots.style import check_format

    picture = out / f"{name}.png" if out.is_dir() or not out.suffix else out
    picture = picture.with_suffix(".png") if picture.suffix.lower() == ".csv" else picture
    check_format(picture)
    check_replaceable(picture, force)
    table = picture.with_suffix(".csv")
    if table.is_file():
        with table.open("rb") as file:
            if not file.readline(100).strip().endswith(",".join(COLUMNS).encode()):
                raise InputError(
                    f"out: {table} exists and is not a curve that this command wrote; choose another name"
                )
    return picture, table


def _write(curves: dict[str, Any], picture: Path, table: Path, zoom: tuple[float, float] | None) -> None:
    from delaypower.common.files import write_csv
    from delaypower.eval.plots import style
    from delaypower.eval.plots.frontier_plots import draw_frontiers

    rows = [
        ({"curve": name} if len(curves) > 1 else {})
        | {column: float(values[point]) for column, values in columns.items()}
        for name, columns in zip(curves, map(_columns, curves.values()), strict=True)
        for point in range(len(columns["delay"]))
    ]
    write_csv(table, rows)
    with style.canvas(9 if zoom else 7, 4.4) as figure:
        draw_frontiers(figure, curves, zoom)
        style.save(figure, picture)


def _columns(curve: Any) -> dict[str, Any]:
    penalties = {"drop_penalty": [each.link.drop_penalty for each in curve.policies]} if curve.by_loss else {}
    return penalties | {column: getattr(curve, column) for column in COLUMNS}


def plot(
    runs: Annotated[list[Path], Argument(help="Run folders of one link. The maps show the first.")],
    out: Annotated[Path, Option(help="The folder for the pictures.")] = Path("pictures"),
    force: options.Force = False,
) -> None:
    """Draw several runs together: their gaps against steps, and their points on the frontier."""
    from delaypower.eval.plots.picture_files import check_replaceable
    from delaypower.eval.plots.run_pictures import NAMES, draw_runs
    from delaypower.train.runs.folders import load_run

    for name in NAMES:
        check_replaceable(out / name, force)
    for path in draw_runs([load_run(folder) for folder in runs], out):
        output.say(f"Wrote {path}")
