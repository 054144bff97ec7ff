"""Running the commands, and finding what they wrote."""

import re
import subprocess
import sys

import numpy as np
from click.testing import CliRunner

from nccflow.cli import main


def nccflow(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def succeed(*arguments):
    result = nccflow(*arguments)
    assert result.exit_code == 0, result.output
    return result


def refuse(cause, *arguments):
    result = nccflow(*arguments)
    assert result.exit_code == 2, result.output
    assert re.fullmatch(rf"Error: .*{cause}.*\.\n", result.stderr), result.stderr


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def tensor_map(folder, name):
    (path,) = folder.glob(f"*model-tensor_param-{name}_dwimap.nii.gz")
    return path


def drop_an_entry(study):
    np.savetxt(study.bval, np.loadtxt(study.bval)[None, :-1])
    np.savetxt(study.bvec, np.loadtxt(study.bvec)[:, :-1])


def python(script, *arguments, **options):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


KILL_AT = """
import os, signal, sys
from nccflow.cli import main

point = sys.argv.pop(1)

def watch(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith(point):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(watch)
main()
"""
