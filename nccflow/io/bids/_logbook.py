"""What a derivative dataset remembers of each series, in files that no two series share."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nccflow.core import InputError
from nccflow.io._files import explain_write_errors, write_text
from nccflow.io._sidecars import _plain
from nccflow.io.bids._dataset import read_object

_KEYS = {"Version", "Options", "Inputs", "Outputs", "Warnings", "Protocol", "Quality"}


@dataclass(frozen=True)
class Logbook:
    """The record of the finished series `stem`, and the note of its latest failure."""

    out_dir: Path
    stem: str

    @property
    def record_file(self) -> Path:
        return self.out_dir / "logs" / f"{self.stem}.json"

    @property
    def failure_file(self) -> Path:
        return self.out_dir / "logs" / f"{self.stem}_failure.txt"

    def record(self) -> dict[str, Any]:
        """Return the record, which is empty unless it is whole and all of its outputs exist."""
        with suppress(InputError, TypeError):
            record = read_object(self.record_file)
            if set(record) >= _KEYS and all((self.out_dir / x).exists() for x in record["Outputs"]):
                return record
        return {}

    def failure(self) -> str | None:
        """Return the sentence with the cause of the failure, if there was one."""
        with suppress(OSError):
            return self.failure_file.read_text("utf-8", "replace").partition("\n\n")[0].strip()
        return None

    def write_record(self, record: Mapping[str, Any]) -> None:
        self._write(self.record_file, json.dumps(_plain(record), indent=2))

    def write_failure(self, cause: str, details: str = "") -> None:
        with suppress(InputError):  # The disk may be full, and the summary has the cause too.
            self._write(self.failure_file, f"{cause}\n\n{details}".strip())

    def _write(self, path: Path, text: str) -> None:
        with explain_write_errors(path):
            path.parent.mkdir(exist_ok=True)
        write_text(path, text + "\n")
