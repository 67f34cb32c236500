"""`fem-sibia demo`."""

from argparse import ArgumentParser, Namespace

from fem_sibia.cli.arguments import add_output


def add_arguments(parser: ArgumentParser) -> None:
    add_output(parser)


def run(arguments: Namespace) -> object:
    from fem_sibia.workflows.demo import demo

    return demo(arguments.out, force=arguments.force)
