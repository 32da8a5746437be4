"""Runs the command line in this process, which spares the tests its start-up."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

from lgvi._cli.main import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def lgvi_command(*arguments):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = main([str(argument) for argument in arguments])
    return Outcome(status, out.getvalue(), err.getvalue())


def report_of(*arguments):
    status, out, err = lgvi_command(*arguments, "--json")
    assert status == 0 and "warning" not in err, err
    return json.loads(out)
