"""Worker processes whose death costs only the node that they ran."""

import itertools
import logging
import multiprocessing
import os
import threading
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from traceback import format_exc
from typing import Any

from nipype import Node

_KILLED = (
    "WorkerKilledError: A worker process was killed, most often for lack of memory; "
    "run again to resume, with fewer processes or more memory."
)


class Workers:
    """Nipype's pool is shared, so one killed worker breaks it and the run waits for ever."""

    def __init__(self, start_method: str | None) -> None:
        self._start_method, self._tasks = start_method, itertools.count(1)
        self._idle: list[_Worker] = []
        self._busy: dict[int, _Worker] = {}

    def submit(self, node: Node, updatehash: bool) -> int:
        if getattr(node.interface, "terminal_output", "") == "stream":
            node.interface.terminal_output = "allatonce"
        task = next(self._tasks)
        worker = self._busy[task] = self._idle.pop() if self._idle else _Worker(self._start_method)
        with suppress(ConnectionError):  # `outcome` reports a worker that has died.
            worker.pipe.send((node, updatehash))
        return task

    def wait(self) -> None:
        if self._busy:
            wait([worker.pipe for worker in self._busy.values()], timeout=2)

    def outcome(self, task: int) -> str | None:
        """Return None while the task runs, and then its traceback, which is empty on success."""
        worker = self._busy[task]
        if not worker.pipe.poll() and worker.process.is_alive():
            return None
        del self._busy[task]
        with suppress(EOFError, ConnectionError):
            if worker.pipe.poll():
                traceback = worker.pipe.recv()
                self._idle.append(worker)
                return traceback
        worker.end()
        return _KILLED

    def close(self) -> None:
        for worker in (*self._idle, *self._busy.values()):
            worker.end()


class _Worker:
    def __init__(self, start_method: str | None) -> None:
        context: Any = multiprocessing.get_context(start_method)
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, logging.root.manager.disable))
        self.process.start()
        theirs.close()

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _serve(pipe: Connection, muted_level: int) -> None:
    """Run nodes, and answer each with its traceback or an empty string."""
    logging.disable(muted_level)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError, KeyboardInterrupt):
        while pipe.poll(None):
            try:
                node, updatehash = pipe.recv()
                node.run(updatehash=updatehash)
            except Exception:
                pipe.send(format_exc())
            else:
                pipe.send("")


def _end_with_parent() -> None:
    """Keep an orphan from writing into the working directory of the run that resumes."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
