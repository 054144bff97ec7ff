"""What the interfaces share: their ports, their hash, and how they read and write."""

from nccflow.interfaces.base._correction import Correcting, CorrectingInputSpec
from nccflow.interfaces.base._harmonics import HarmonicsInterface, selected, shell_input
from nccflow.interfaces.base._interface import Interface
from nccflow.interfaces.base._node import BASE_GB, MemoryEstimator, StepNode, pipeline_gb
from nccflow.interfaces.base._noise import NoiseInterface
from nccflow.interfaces.base._recon import (
    KSpaceInputSpec,
    PatchInputSpec,
    Recon,
    ReconInputSpec,
    ReconOutputSpec,
    RegularisedInputSpec,
    TVInputSpec,
    read_inputs,
)
from nccflow.interfaces.base._report import Report, ReportInputSpec
from nccflow.interfaces.base._runs import RunsInterface
from nccflow.interfaces.base._series import SeriesInterface
from nccflow.interfaces.base._specs import (
    BaseInputSpec,
    InputSpec,
    MessagesInputSpec,
    NoiseInputSpec,
    OutputSpec,
    RunsInputSpec,
    SeriesInputSpec,
    SeriesOutputSpec,
    ThreadsInputSpec,
)
from nccflow.interfaces.base._tensors import (
    Region,
    TensorInterface,
    orientation_encoding,
    with_maps,
)
from nccflow.interfaces.base._traits import (
    InputFile,
    as_trait,
    file_list,
    out_file_input,
    with_options,
)
