#!/usr/bin/env python-cluster
"""The few `helm` commands that the project uses, on Helm's own SDK, for machines without Helm."""

import argparse
import sys
from pathlib import Path
from typing import Any

import helm_python as helm  # type: ignore[import-not-found]

Values = dict[str, Any]
TIMEOUT_SECONDS = 300


def merge(base: Values, overrides: Values) -> Values:
    merged = dict(base)
    for key, value in overrides.items():
        both_nest = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = merge(merged[key], value) if both_nest else value
    return merged


def values(arguments: argparse.Namespace) -> Values:
    merged: Values = {}
    for path in arguments.values:
        merged = merge(merged, helm.values_from_yaml(Path(path).read_text()))
    for assignment in arguments.set:
        merged = merge(merged, helm.parse_set_string(assignment))
    return merged


def change_release(arguments: argparse.Namespace) -> None:
    name = arguments.name
    waiting = {"wait": "legacy" if arguments.wait else "hookOnly", "timeout": TIMEOUT_SECONDS}
    with helm.Config(namespace=arguments.namespace) as config:
        if arguments.verb == "uninstall":
            config.uninstall(name, **waiting)
            print(f'release "{name}" uninstalled')
            return
        if arguments.verb == "rollback":
            config.rollback(name, version=arguments.revision, **waiting)
        elif arguments.verb == "install" or (arguments.install and not config.list(name_filter=f"^{name}$")):
            create = arguments.create_namespace
            config.install(arguments.chart, name, values(arguments), create_namespace=create, **waiting)
        else:
            config.upgrade(
                arguments.chart, name, values(arguments), reuse_values=arguments.reuse_values, **waiting
            )
        release = config.status(name)
        print(f"NAME: {name}\nSTATUS: {release['status']}\nREVISION: {release['revision']}")


def template(arguments: argparse.Namespace) -> None:
    overrides = values(arguments)
    with helm.Chart.load(arguments.chart) as chart:
        chart.validate_schema(overrides)
        rendered = chart.render(overrides, name=arguments.name, namespace=arguments.namespace)
    for path, manifest in sorted(rendered.items()):
        if path.endswith(".yaml") and manifest.strip():
            print(f"---\n# Source: {path}\n{manifest.strip()}")


def lint(arguments: argparse.Namespace) -> None:
    report = helm.lint(arguments.chart, values(arguments), strict=arguments.strict)
    for message in report["messages"] or []:
        print(f"{message['path']}: {message['error']}")
    if report["errors"]:
        sys.exit("Error: the chart failed its lint")


def package(arguments: argparse.Namespace) -> None:
    print(
        "Successfully packaged chart and saved it to:",
        helm.package(arguments.chart, destination=arguments.destination),
    )


def parser() -> argparse.ArgumentParser:
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("-n", "--namespace", default="default")
    shared.add_argument("-f", "--values", action="append", default=[])
    shared.add_argument("--set", action="append", default=[])
    shared.add_argument("-d", "--destination", default=".")
    for switch in ("--create-namespace", "--install", "--reuse-values", "--strict", "--wait"):
        shared.add_argument(switch, action="store_true")

    top = argparse.ArgumentParser(prog="helm", description=__doc__)
    verbs = top.add_subparsers(dest="verb", required=True)
    for verb, run, operands in (
        ("install", change_release, ["name", "chart"]),
        ("upgrade", change_release, ["name", "chart"]),
        ("rollback", change_release, ["name"]),
        ("uninstall", change_release, ["name"]),
        ("template", template, ["name", "chart"]),
        ("lint", lint, ["chart"]),
        ("package", package, ["chart"]),
    ):
        command = verbs.add_parser(verb, parents=[shared])
        command.set_defaults(run=run)
        for operand in operands:
            command.add_argument(operand)
        if verb == "rollback":
            command.add_argument("revision", type=int, nargs="?")
    return top


def main() -> None:
    arguments = parser().parse_args()
    try:
        arguments.run(arguments)
    except (helm.HelmError, OSError) as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
