"""Raw k-space from the files of scanners and toolboxes."""

from nccflow.io.kspace._acquisition import KSpace
from nccflow.io.kspace._arrays import bart_pair, kind_of
from nccflow.io.kspace._kspace import open_kspace, read_kspace
from nccflow.io.kspace._scanner import FORMATS
from nccflow.io.kspace._size import peek_kspace
