"""The `nccflow` command. Its modules import Nipype and the numerics only once a command runs."""

from nccflow.cli._bids import bids
from nccflow.cli._commands import command_for, recon, run
from nccflow.cli._demo import demo
from nccflow.cli._main import main
from nccflow.steps import SERIES_STEPS

for _command in (demo, run, *(command_for(x) for x in SERIES_STEPS if x.command), recon, bids):
    main.add_command(_command)

__all__ = ["main"]
