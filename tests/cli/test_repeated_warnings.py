import logging
from argparse import Namespace

from dpfm_cli.console import execute


def test_a_command_gives_a_warning_once(capsys):
    def run(_):
        for text in "aab":
            logging.getLogger("dpfm").warning(text)
        return 0

    for _ in range(2):
        execute("dpfm", Namespace(quiet=False), run)
        assert capsys.readouterr().err == "warning: a\nwarning: b\n"
