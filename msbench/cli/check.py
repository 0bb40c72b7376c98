"""Check that a plugin has the properties that its interface promises."""

import argparse
import textwrap


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="+", metavar="NAME", help="a plugin's name, or a scenario file")


def main(arguments: argparse.Namespace) -> int:
    import tempfile

    from hypothesis.configuration import set_hypothesis_home_dir

    from msbench.core.yaml_files import is_yaml_path
    from msbench.study.choices import named

    with tempfile.TemporaryDirectory() as scratch:
        set_hypothesis_home_dir(scratch)  # or Hypothesis leaves a folder where the command is run
        from msbench.testing import CheckFailed, checks_for

        failed = 0
        suites = {
            name: checks_for(named("scenario", name)[0][1] if is_yaml_path(name) else name) for name in arguments.names
        }
        for name, checks in suites.items():
            for check in checks:
                try:
                    reason = check()
                    print(
                        f"skipped  {name} {check.name}: {reason}" if reason else f"passed   {name} {check.name}",
                        flush=True,
                    )
                except CheckFailed as failure:
                    failed += 1
                    details = f"{check.description}\nBut {str(failure).removeprefix(f'{check.name}: ')}"
                    print(f"FAILED   {name} {check.name}\n{textwrap.indent(details, '    ')}", flush=True)
    print(f"{failed} check(s) failed." if failed else "All checks passed.")
    return int(failed > 0)
