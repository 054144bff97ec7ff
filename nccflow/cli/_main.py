"""The group of commands, which turns a user's mistake into one sentence and exit status 2."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from nccflow._version import __version__
from nccflow.core import InputError


class _Refusal(click.ClickException):
    exit_code = 2


@contextmanager
def _one_sentence() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise _Refusal(str(error)) from None
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "nccflow"
        cause = error.format_message().rstrip(".")
        see = " See" if cause.endswith(("?", "?)")) else "; see"
        raise _Refusal(f"{cause}{see} {command} --help.") from None


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _one_sentence():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _one_sentence():
            return super().invoke(ctx)


@click.group(
    "nccflow",
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="nccflow", message="%(prog)s %(version)s")
def main() -> None:
    """Diffusion MRI under the true likelihood of magnitude noise.

    Try `nccflow demo OUT_DIR`, then `nccflow run DWI OUT_DIR` on a series from your scanner.
    """
