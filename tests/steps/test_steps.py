"""What is written beside the descriptions of the steps agrees with them."""

import inspect

import pytest

from nccflow import interfaces, workflows
from nccflow.steps import (
    ALIGN,
    CORRECT,
    CSD,
    FITTING,
    KSPACE_STEPS,
    KURTOSIS,
    METHOD_OPTIONS,
    READ,
    RECON,
    RECON_METHODS,
    RUN_STEPS,
    SERIES_STEPS,
    SH,
    TENSOR,
    defaults_of,
    options_of,
)

_OF_A_FIT = [READ["b0_thres"], FITTING["shells"]]
_OF_KSPACE = [option for option in RECON.options if option not in METHOD_OPTIONS]
BUILDERS = {
    "init_denoise_wf": options_of(RUN_STEPS).values(),
    "init_correct_wf": [READ["b0_thres"], *ALIGN.without("correct"), *CORRECT.options],
    "init_dti_wf": [*_OF_A_FIT, *TENSOR.options, *KURTOSIS.options],
    "init_hardi_wf": [*_OF_A_FIT, *SH.options, *CSD.options],
    "init_dwi_wf": options_of(SERIES_STEPS).values(),
    "init_recon_wf": _OF_KSPACE,
    "init_kspace_dwi_wf": [*_OF_KSPACE, *_OF_A_FIT, *TENSOR.options],
}


@pytest.mark.parametrize("name", [name for name in workflows.__all__ if name.startswith("init_")])
def test_a_builder_takes_each_option_of_its_steps_with_its_default(name):
    builder = getattr(workflows, name)
    arguments = {key: x.default for key, x in inspect.signature(builder).parameters.items()}
    ports = builder().get_node("inputnode").inputs.get()
    for option in BUILDERS[name]:
        if option.is_port:
            assert option.name in ports
        else:
            assert (option.name, option.default) in arguments.items()


def test_no_argument_of_the_pipeline_is_unknown_to_the_guard():
    arguments = inspect.signature(workflows.init_dwi_wf).parameters
    defaults = defaults_of(SERIES_STEPS)
    assert arguments.keys() - defaults.keys() == {"report", "compress", "num_threads", "name"}
    assert all(arguments[key].default == defaults[key] for key in arguments.keys() & defaults)


def test_each_task_names_an_interface():
    classes = [*vars(interfaces).values(), *vars(interfaces.base).values()]
    tasks = {task.interface for step in SERIES_STEPS + KSPACE_STEPS for task in step.tasks}
    assert tasks <= {cls.__name__ for cls in classes if inspect.isclass(cls)}
    by_method = {method: cls.__name__ for method, cls in interfaces.BY_METHOD.items()}
    assert by_method == {method: x.interface for method, x in RECON_METHODS.items()}
