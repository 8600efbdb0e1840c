"""prada-fast info"""

from argparse import Namespace

from prada_fast import show_config


def run(arguments: Namespace) -> None:
    show_config()
