"""Raw k-space from the files of scanners and toolboxes."""

from nccflow.rawdata._acquisition import KSpace
from nccflow.rawdata._arrays import bart_pair, kind_of
from nccflow.rawdata._kspace import open_kspace, read_kspace
from nccflow.rawdata._scanner import FORMATS
from nccflow.rawdata._size import peek_kspace
