"""Write a store's report to DIR/report.html, or one of its figures or tables.

msbench report DIR
msbench report DIR --league league.tex
msbench report DIR --figure metrics --set metric=bias --set 'transition=1>2' --output bias.pdf
"""

import argparse
from pathlib import Path

from msbench.cli import arguments as shared
from msbench.core.errors import ConfigError, unknown


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="DIR")
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="the HTML file, or the figure's PDF, PNG or SVG file"
    )
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--league", metavar="FILE", help="write only the league table, as .csv or .tex")
    only.add_argument(
        "--figure", help="only this: metrics, sweep, truth, rejections, p_values, decisions or occupancy"
    )
    only.add_argument(
        "--paper", action="store_true", help="print only the paper's claims beside this store's figures"
    )
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="a selector of the figure"
    )


def main(arguments: argparse.Namespace) -> None:
    from msbench import report
    from msbench.io.writing import to_csv, write_file

    if not all(arguments.figure and "=" in item for item in arguments.set):
        raise ConfigError("--set takes KEY=VALUE, and goes with --figure.")
    if arguments.paper:
        from msbench.analysis.paper import claims_table

        shared.emit(claims_table(arguments.store), "table", arguments.output)
        return
    if arguments.league:
        path, writers = arguments.league, {".csv": to_csv, ".tex": report.league_latex}
        if Path(path).suffix not in writers:
            raise unknown("kind of table", Path(path).suffix, writers)
        write_file(path, writers[Path(path).suffix](report.league(arguments.store)).encode())
    elif arguments.figure:
        view = dict(item.split("=", 1) for item in arguments.set)
        view |= {"scenario": shared.words(view["scenario"])} if "scenario" in view else {}
        path = arguments.output or f"{arguments.figure}.pdf"
        report.figure(arguments.store, arguments.figure, path, **view)
    else:
        path = report.write_html(arguments.store, arguments.output)
    shared.say(f"Wrote {path}")
