"""Runs the command line for `python -m qcli`."""

from qcli.cli.main import main

main()
